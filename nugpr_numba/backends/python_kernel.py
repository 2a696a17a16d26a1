"""A kernel that no backend can compile, such as a user's subclass of scikit-learn's.

The NumPy backend calls it where it would evaluate a formula, so every algorithm serves it as it is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel


def require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        # This is a ValueError to a user, and a point to back away from to an optimiser.
        raise np.linalg.LinAlgError("kernel returned a value that is not finite.")
    return values


@dataclass(frozen=True, eq=False, kw_only=True)
class PythonKernel(FlatKernel):
    """Its points are the rows themselves, and its gradients are in ``source.theta``."""

    source: Any  # A scikit-learn kernel
    white_noise: float  # The noise that ``source`` puts on its diagonal, which is left out here
    grad_white_noise: np.ndarray  # It is empty if no gradient is wanted.
    peak: np.ndarray  # The training row of the largest variance
    steps: np.ndarray  # For finite differences in each column, since it has no gradient in X

    @property
    def is_stationary(self) -> bool:
        """Nothing is known of that, so it gets no advice that is meant for a dot product."""
        return True

    def embed(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return X

    def peak_row(self, farthest_row: np.ndarray) -> np.ndarray:
        return self.peak

    def prior_variance(self, X: np.ndarray) -> np.ndarray:
        return np.maximum(require_finite(self.source.diag(X)) - self.white_noise, 0.0)

    def prior_variance_gradients(self, x: np.ndarray) -> np.ndarray:
        return self.contract_gradient(x[None], np.ones((1, 1)))

    def covariance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Given one array twice, it keeps any noise that ``source`` lets vary from row to row."""
        if left is not right:
            return require_finite(np.array(self.source(left, right), np.float64))
        matrix = require_finite(np.array(self.source(left), np.float64))
        matrix[np.diag_indices(len(matrix))] -= self.white_noise
        return matrix

    def contract_gradient(self, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Return the gradient in theta of the sum of ``amounts * k(points, points)``."""
        if not len(self.grad_white_noise):
            return np.zeros(0)
        gradients = self.source(points, eval_gradient=True)[1]
        return np.tensordot(amounts, gradients) - np.trace(amounts) * self.grad_white_noise

    def input_gradient(
        self, queries: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the gradient in each query of ``sum_j weights[i, j] k(queries[i], points[j])``."""
        gradient = np.empty(queries.shape)
        for column, step in enumerate(self.steps):
            half = np.maximum(step, 4 * np.spacing(np.abs(queries[:, column])))
            high, low = queries.copy(), queries.copy()
            high[:, column] += half
            low[:, column] -= half
            rise = self.covariance(high, points) - self.covariance(low, points)
            gradient[:, column] = (weights * rise).sum(axis=1) / (high - low)[:, column]
        return gradient
