"""The flat form of a kernel: a sum of products of factors, as arrays that a backend can read."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nugpr_numba.backends.formulas import DOT_PRODUCT, PERIODIC, RATIONAL_QUADRATIC

# These are the columns of `FlatKernel.table`.
FAMILY, ENDS_TERM, SHAPE, SCALE = range(4)
FARTHEST = 1e150  # Points are clipped to this, so that a squared distance cannot overflow.


def embed(X: Any, origins: Any, weights: Any) -> Any:
    """Do what `FlatKernel.embed` does, for arrays that are all on the same device."""
    points = (X[:, None, :] - origins) * weights
    return points.clip(-FARTHEST, FARTHEST).reshape(len(X), weights.size)


@dataclass(frozen=True, eq=False)
class FlatKernel:
    """``k(x, x') = sum over terms of the product of scale * family(q, shape) over its factors``.

    The factors of a term are consecutive, and ``ends_term`` marks the last of each. Backends never
    see X. They see *points*, of shape (rows, factors * columns), in which factor ``f`` owns the
    columns ``f * columns`` to ``(f + 1) * columns``, and holds X times its weights there.
    """

    families: np.ndarray  # (factors,) int
    ends_term: np.ndarray  # (factors,) bool
    weights: np.ndarray  # (factors, columns), inverse lengthscales
    shapes: np.ndarray  # (factors,)
    scales: np.ndarray  # (factors,)
    noise_variance: float = 0.0  # Backends ignore it: they are given each diagonal in full.

    @cached_property
    def table(self) -> np.ndarray:
        """One float64 row a factor: FAMILY, ENDS_TERM, SHAPE, SCALE."""
        return np.column_stack([self.families, self.ends_term, self.shapes, self.scales])

    @cached_property
    def terms(self) -> list[slice]:
        """The factors of each term."""
        ends = [factor + 1 for factor, is_last in enumerate(self.ends_term.tolist()) if is_last]
        return [slice(start, stop) for start, stop in pairwise([0, *ends])]

    def alone(self, factor: int) -> "FlatKernel":
        """Return the kernel of just this factor."""
        own = slice(factor, factor + 1)
        return FlatKernel(
            self.families[own],
            np.ones(1, bool),
            self.weights[own],
            self.shapes[own],
            self.scales[own],
        )

    @property
    def is_stationary(self) -> bool:
        return DOT_PRODUCT not in self.families.tolist()

    def origins(self, centre: np.ndarray) -> np.ndarray:
        """Return what each factor subtracts from X. Only a dot product depends on where zero is."""
        return np.where((self.families == DOT_PRODUCT)[:, None], 0.0, centre)

    def embed(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return the points of X. Centring keeps the digits of timestamps and map coordinates."""
        origins = centre if self.is_stationary else self.origins(centre)
        return np.ascontiguousarray(embed(X, origins, self.weights))

    def peak_row(self, farthest_row: np.ndarray) -> np.ndarray:
        """Return the training row of the largest prior variance, given the farthest from zero."""
        return farthest_row

    def outputs_of(self, X: np.ndarray) -> np.ndarray | None:
        """Return which output each row is of, if the kernel stacks several."""
        return None

    def term_products(self, values: np.ndarray) -> np.ndarray:
        """Given a value for each factor, return their product over each term."""
        return np.multiply.reduceat(values, [term.start for term in self.terms])

    def _term_variances(self, X: np.ndarray) -> tuple[dict[int, np.ndarray], list[Any]]:
        """Return ``k(x, x)`` of each dot product before its scale, and of each term.

        That of a stationary term is a plain float, which is far quicker than a tiny array.
        """
        scaled, dots = self.scales.tolist(), {}
        for factor, family in enumerate(self.families.tolist()):
            if family == DOT_PRODUCT:
                dots[factor] = np.square(X * self.weights[factor]).sum(axis=1) + self.shapes[factor]
                scaled[factor] *= dots[factor]
        return dots, [math.prod(scaled[term]) for term in self.terms]

    def prior_variance(self, X: np.ndarray) -> np.ndarray:
        """Return ``k(x, x)`` for each row, without noise."""
        return np.zeros(len(X)) + sum(self._term_variances(X)[1])

    def prior_variance_gradients(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of ``k(x, x)`` at one row, in `contract_gradient`'s layout."""
        dots, variances = self._term_variances(x[None])
        gradients = np.zeros((len(self.families), len(x) + 2))
        for term, variance in zip(self.terms, variances, strict=True):
            gradients[term, -1] = variance
        for factor, (own,) in dots.items():
            if own > 0:
                gradients[factor, -2] = gradients[factor, -1] * self.shapes[factor] / own
        return gradients

    def metric(self, X: np.ndarray) -> np.ndarray:
        """Return weights for the columns, under which near rows are correlated rows.

        A column's weight is the fastest rate at which any factor decays along it.
        """
        curved = (self.families == RATIONAL_QUADRATIC) | (self.families == PERIODIC)
        rates = self.weights * np.where(curved, np.sqrt(self.shapes), 1.0)[:, None]
        rates = rates[self.families != DOT_PRODUCT].max(axis=0, initial=0.0)
        if rates.any():
            return rates
        spread = X.std(axis=0)
        return 1.0 / np.where(spread > 0, spread, 1.0)
