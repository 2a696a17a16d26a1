"""The flat form of a kernel: a sum of products of factors, as arrays that a backend can read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nugpr_numba.kernels.formulas import DOT_PRODUCT, PERIODIC, RATIONAL_QUADRATIC

# These are the columns of `FlatKernel.table`.
FAMILY, ENDS_TERM, SHAPE, SCALE = range(4)
_FARTHEST = 1e150  # Points are clipped to this, so that a squared distance cannot overflow.


def embed(X: Any, origins: Any, weights: Any) -> Any:
    """Do what `FlatKernel.embed` does, for arrays that are all on the same device."""
    points = (X[:, None, :] - origins) * weights
    return points.clip(-_FARTHEST, _FARTHEST).reshape(len(X), weights.size)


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

    @property
    def is_stationary(self) -> bool:
        return DOT_PRODUCT not in self.families

    def origins(self, centre: np.ndarray) -> np.ndarray:
        """Return what each factor subtracts from X. Only a dot product depends on where zero is."""
        return np.where((self.families == DOT_PRODUCT)[:, None], 0.0, centre)

    def embed(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return the points of X. Centring keeps the digits of timestamps and map coordinates."""
        return np.ascontiguousarray(embed(X, self.origins(centre), self.weights))

    def term_products(self, values: np.ndarray) -> np.ndarray:
        """Given a value for each factor, return their product over each term."""
        return np.multiply.reduceat(values, np.flatnonzero(np.append(True, self.ends_term[:-1])))

    def _term_variances(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``k(x, x)`` of each factor before its scale, (factors, rows), and of each term."""
        own = np.ones((len(self.families), len(X)))
        for factor in np.flatnonzero(self.families == DOT_PRODUCT):
            own[factor] = np.square(X * self.weights[factor]).sum(axis=1) + self.shapes[factor]
        return own, self.term_products(own * self.scales[:, None])

    def prior_variance(self, X: np.ndarray) -> np.ndarray:
        """Return ``k(x, x)`` for each row, without noise."""
        return self._term_variances(X)[1].sum(axis=0)

    def prior_variance_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of ``k(x, x)`` at one row, in `contract_gradient`'s layout."""
        own, terms = self._term_variances(x[None])
        slopes = np.zeros((len(self.families), len(x) + 2))
        slopes[:, -1] = terms[np.cumsum(self.ends_term) - self.ends_term, 0]
        dots = (self.families == DOT_PRODUCT) & (own[:, 0] > 0)
        slopes[dots, -2] = slopes[dots, -1] * self.shapes[dots] / own[dots, 0]
        return slopes

    def metric(self, X: np.ndarray) -> np.ndarray:
        """Return weights for the columns, under which near rows are correlated rows.

        A column's weight is the fastest rate at which any factor decays along it.
        """
        curved = np.isin(self.families, (RATIONAL_QUADRATIC, PERIODIC))
        rates = self.weights * np.where(curved, np.sqrt(self.shapes), 1.0)[:, None]
        rates = rates[self.families != DOT_PRODUCT].max(axis=0, initial=0.0)
        if rates.any():
            return rates
        spread = X.std(axis=0)
        return 1.0 / np.where(spread > 0, spread, 1.0)
