"""The basis of a polynomial trend, and y with its least-squares trend taken off.

The model is ``y = F(x) coefficients + GP + noise``, with nothing assumed about the coefficients.
Its answers depend only on the functions that ``F`` spans. So ``F`` is made orthogonal over the
training rows, which leaves out whatever constant or collinear columns would repeat.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba.gp.data import ScaledData

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_WEAKEST = 1e-6  # Columns that agree this closely are collinear, even if they were float32 once.
_ROUND_OFF = 1e-13  # A residual under this fraction of y means that the trend explains all of y.
_FARTHEST = 1e60  # The variance of a quadratic holds fourth powers, which must not overflow.


def orthonormaliser(matrix: np.ndarray, weakest: float) -> np.ndarray:
    """Return ``T`` such that ``matrix @ T`` has orthonormal columns with the same span.

    Directions that are under ``weakest`` times the strongest are left out.
    """
    _, strengths, directions = np.linalg.svd(np.linalg.qr(matrix, "r"), full_matrices=False)
    is_kept = strengths > weakest * strengths[0]
    return np.ascontiguousarray(directions[is_kept].T / strengths[is_kept])


@dataclass(frozen=True, eq=False)
class Monomials:
    """The products of up to ``degree`` standardised columns, in `PolynomialFeatures`' order."""

    degree: int
    centre: np.ndarray  # (columns,)
    inverse_spread: np.ndarray  # (columns,), with zero for a constant column

    def __len__(self) -> int:
        return math.comb(len(self.centre) + self.degree, self.degree)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """Each monomial is a product of two entries of ``[1, *standardised columns]``."""
        if self.degree == 2:
            return np.triu_indices(len(self.centre) + 1)
        return np.zeros(len(self), int), np.arange(len(self))

    def _factors(self, X: np.ndarray) -> np.ndarray:
        standardised = (X - self.centre) * self.inverse_spread
        return np.column_stack([np.ones(len(X)), standardised.clip(-_FARTHEST, _FARTHEST)])

    def __call__(self, X: np.ndarray) -> np.ndarray:
        factors, (left, right) = self._factors(X), self._pairs
        return factors[:, left] * factors[:, right]

    def gradients(self, X: np.ndarray) -> np.ndarray:
        """Return the gradients in X, of shape (rows, columns, monomials)."""
        factors, (left, right), each = self._factors(X), self._pairs, np.arange(len(self))
        grad_factors = np.zeros((*factors.shape, len(self)))
        grad_factors[:, left, each] += factors[:, right]
        grad_factors[:, right, each] += factors[:, left]
        return grad_factors[:, 1:] * self.inverse_spread[:, None]

    def unstandardised(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients of the same polynomial in the columns as they were given."""
        rates = self.inverse_spread
        to_factors = np.diag(np.append(1.0, rates))  # It maps [1, *columns] to the factors.
        to_factors[0, 1:] = -self.centre * rates
        form = np.zeros(to_factors.shape)
        form[self._pairs] = coefficients
        form = to_factors @ form @ to_factors.T
        return (form + np.tril(form, -1).T)[self._pairs]


@dataclass(frozen=True, eq=False)
class TrendBasis:
    monomials: Monomials
    mixing: np.ndarray  # (monomials, terms). The basis is the monomials times this.
    least_squares: np.ndarray  # (terms, outputs), the coefficients that `detrended` takes off y

    @classmethod
    def of(cls, data: ScaledData, trend: str) -> "TrendBasis":
        monomials = _monomials(data, trend)
        purpose = f"trend={trend!r}, with {len(monomials):,} coefficients on {len(data):,} rows,"
        needed = 96.0 * len(data) * len(monomials)  # A solver keeps a dozen copies of the basis.
        memory.require(needed, purpose, "Use a simpler trend, or fewer columns.")
        values = monomials(data.X)
        mixing = orthonormaliser(values, _WEAKEST)
        if mixing.shape[1] == len(data) < np.count_nonzero(values.any(axis=0)):
            raise ValueError(
                f"trend={trend!r} has {len(monomials):,} coefficients, which {len(data):,} rows "
                "cannot determine. Use a simpler trend, or more rows."
            )
        basis = values @ mixing
        coefficients = basis.T @ data.y
        coefficients += basis.T @ (data.y - basis @ coefficients)  # This mends the round-off.
        # A solver has one tolerance for all its columns, so the basis is made as large as what is
        # left of y.
        left = _residual(data.y, basis @ coefficients)
        size = math.sqrt(len(data) * (float(np.mean(np.square(left))) or 1.0))
        return cls(monomials, mixing * size, coefficients / size)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.monomials(X) @ self.mixing

    def gradients(self, X: np.ndarray) -> np.ndarray:
        return self.monomials.gradients(X) @ self.mixing

    def detrended(self, data: ScaledData) -> ScaledData:
        """Attach the basis, and take off the bulk of the trend, so that it costs y no digits."""
        basis = self(data.X)
        return replace(data, y=_residual(data.y, basis @ self.least_squares), basis=basis)


def _monomials(data: ScaledData, trend: str) -> Monomials:
    # The radius keeps every monomial within 1, so that one far row cannot drown the constant.
    radius = np.where(data.extent.varies, data.extent.radius, np.inf)
    return Monomials(DEGREES[trend], data.extent.centre, 1 / radius)


def _residual(y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    left = y - fitted
    return left * (np.abs(left).max(axis=0) > _ROUND_OFF * np.abs(y).max(axis=0))
