"""The part of `Backend.vecchia_loss` that is the same on every device: its chain rule.

In one neighbourhood, let ``A`` be the neighbours' covariance with their noise, ``k`` their
covariances with the last row, and ``r`` their values. With ``w = A^-1 k`` and ``a = A^-1 r``:

    mean = w.r          dmean     = (a, 0)^T dK (-w, 1) + w.dr
    variance = k(x, x) - w.k      dvariance = (-w, 1)^T dK (-w, 1)

So any loss of the two changes by ``left^T dK right``, with one pair of vectors a neighbourhood.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel

# The CPU solves so many sets in the calling thread, which may therefore be one of its own pool.
SETS_A_TASK = 128

# From the means, (batch, outputs), and variances, (batch,), to a total loss and its derivatives in
# both.
Score = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]
# From left and right, as (batch, width, 2), to the derivatives of the sum of ``left^T K right`` in
# the features, and in the logs of the kernel's weights and scales. It leaves out K's diagonal.
Contraction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def through_points(
    kernel: FlatKernel, features: np.ndarray, grad_points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From derivatives in the kernel's points, to those in the features and in the log weights."""
    by_term = grad_points.reshape(len(features), *kernel.weights.shape) * kernel.weights
    return by_term.sum(axis=1), np.einsum("itc,ic->tc", by_term, features - features[0])


@dataclass(frozen=True, eq=False)
class Gradients:
    """The derivatives of the loss, each in the shape of its operand."""

    features: np.ndarray
    diagonal: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray
    log_scales: np.ndarray


@dataclass(frozen=True, eq=False)
class VecchiaLoss:
    mean: np.ndarray  # (batch, outputs)
    variance: np.ndarray  # (batch,), of the function, without the last row's noise
    loss: float = 0.0
    gradients: Gradients | None = None

    @classmethod
    def of(
        cls,
        kernel: FlatKernel,
        rows: int,
        index: np.ndarray,
        solutions: np.ndarray,
        score: Score | None,
        contract: Contraction,
    ) -> "VecchiaLoss":
        """``solutions`` is (batch, 1 + outputs, width): ``w``, and then each output's ``a``.

        The last entry of each holds its dot product with ``k``.
        """
        from nugpr_numba.backends.cpu.sides import find_sides  # It loads Numba.

        mean = solutions[:, 1:, -1].copy()
        variance = np.maximum(kernel.scales.sum() - solutions[:, 0, -1], 0.0)
        if score is None:
            return cls(mean, variance)
        loss, grad_mean, grad_variance = score(mean, variance)
        sides = np.empty((*index.shape, 2))
        grad_diagonal, grad_values = np.zeros(rows), np.zeros((rows, mean.shape[1]))
        grad_prior = find_sides(
            index, solutions, grad_mean, grad_variance, sides, grad_diagonal, grad_values
        )
        grad_features, grad_weights, grad_scales = contract(sides)
        grad_scales = grad_scales + kernel.scales * grad_prior
        gradients = Gradients(grad_features, grad_diagonal, grad_values, grad_weights, grad_scales)
        return cls(mean, variance, loss, gradients)
