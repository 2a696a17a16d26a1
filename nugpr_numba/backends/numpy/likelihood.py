"""The exact likelihood of a few rows and its gradient, in a few dozen calls of NumPy.

On so few rows, starting an operation costs as much as doing it. So the kernel is evaluated once for
both the value and the gradient, on a flat array that holds each pair of rows once. The pairs are in
LAPACK's *rectangular full packed* order, in which that array is factorised where it lies.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpftrf, dpftri, dpftrs, dsfrk, dtrttf

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.formulas import DOT_PRODUCT, evaluate
from nugpr_numba.backends.interface import BlockRows, Neg2LogLikelihood
from nugpr_numba.backends.numpy.values import sum_of_products, through_factors
from nugpr_numba.backends.python_kernel import PythonKernel
from nugpr_numba.backends.size import MOST_GAPS

_PACKING = ("T", "L")  # Of LAPACK's four ways to pack a triangle, this is the quickest.
# A column may span this many lengthscales. Past that, a squared gap that has underflowed might
# have mattered.
_WIDEST = 1e100


class _Pairs:
    """The two rows of each entry of a packed matrix."""

    def __init__(self, rows: int) -> None:
        positions = np.arange(rows * rows, dtype=np.float64).reshape(rows, rows)
        self.positions = dtrttf(positions, *_PACKING)[0].astype(np.intp)
        self.first, self.second = np.divmod(self.positions, rows)
        own = np.flatnonzero(self.first == self.second)
        self.diagonal = own[np.argsort(self.first[own])]


_pairs = lru_cache(maxsize=1)(_Pairs)


def can_fuse(rows: BlockRows) -> bool:
    """Whether these are one block in which every row counts, with gaps that take little room."""
    is_small = rows.X.size * len(rows.X) <= MOST_GAPS
    return len(rows.layout.offsets) == 2 and bool(rows.counted.all()) and is_small


class PairLikelihood:
    """The `FusedLikelihood` of one cluster in which every row counts. It works in float64.

    With ``a = K^-1 y``, the -2 log likelihood is ``y.a + log|K|``, and its gradient in ``K`` is
    ``K^-1 - a a^T``. Several outputs are averaged.
    """

    def __init__(self, rows: BlockRows) -> None:
        X = self.X = rows.X
        self.y, self.known_noise, self.pairs = rows.y, rows.known_noise, _pairs(len(X))
        self.weights = 1.0 if rows.weights is None else rows.weights
        # The gaps are in units of each column's span, so that no unit of X makes a square overflow.
        self.spans = np.ptp(X, axis=0)
        gaps = X.T.take(self.pairs.first, axis=1) - X.T.take(self.pairs.second, axis=1)
        with np.errstate(under="ignore"):
            gaps /= np.where(self.spans > 0, self.spans, 1.0)[:, None]
            self.squared_gaps = np.square(gaps, out=gaps)

    def _factor(self, family: int, weights: np.ndarray, rates: np.ndarray, shape: float) -> Any:
        """Return what `evaluate` gives for one factor, at each pair."""
        if family == DOT_PRODUCT:
            points = self.X * weights
            return evaluate(family, (points @ points.T).take(self.pairs.positions), shape)
        return evaluate(family, rates.dot(self.squared_gaps), shape)

    def _solve(self, matrix: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Return the value, and its gradient in each entry of the packed matrix."""
        rows, outputs = self.y.shape
        factor, failure = dpftrf(rows, matrix, *_PACKING, overwrite_a=True)
        if failure:
            return None
        solved = dpftrs(rows, factor, self.y, *_PACKING)[0]
        value = np.vdot(self.y, solved) / outputs + 2.0 * np.log(factor[self.pairs.diagonal]).sum()
        if not math.isfinite(value):  # Some builds of LAPACK report no failure on NaN.
            return None
        precision = dpftri(rows, factor, *_PACKING, overwrite_a=True)[0]
        gradient = dsfrk(
            rows, outputs, -1.0 / outputs, solved, 1.0, precision, *_PACKING, overwrite_c=True
        )
        return float(value), gradient

    @np.errstate(all="ignore")
    def __call__(
        self, kernel: FlatKernel, centre: np.ndarray, jitter: float, dtype: DTypeLike
    ) -> Neg2LogLikelihood | None:
        rates = np.square(kernel.weights * self.spans)
        if isinstance(kernel, PythonKernel) or not rates.max() < _WIDEST**2:
            return None
        families, diagonal = kernel.families.tolist(), self.pairs.diagonal
        parts = list(map(self._factor, families, kernel.weights, rates, kernel.shapes.tolist()))
        matrix = sum_of_products(kernel, parts)
        matrix[diagonal] += self.known_noise + (kernel.noise_variance / self.weights + jitter)
        solution = self._solve(matrix)
        if solution is None:
            return None
        value, grad_pairs = solution
        grad_diagonal = grad_pairs[diagonal]
        # Every other pair stands for two entries of the matrix, so the sums below are doubled.
        grad_pairs[diagonal] = 0.5 * grad_diagonal

        gradients = np.zeros((len(rates), rates.shape[1] + 2))
        for factor, scale, amounts in through_factors(kernel, parts, grad_pairs):
            own, grad_q, grad_shape = parts[factor]
            if families[factor] != DOT_PRODUCT:
                grad_rates = self.squared_gaps.dot(amounts * grad_q)
                gradients[factor, :-2] = rates[factor] * grad_rates * (4.0 * scale)
            if isinstance(grad_shape, np.ndarray) or grad_shape:  # Most families give a plain zero.
                gradients[factor, -2] = 2.0 * scale * (amounts * grad_shape).sum()
            gradients[factor, -1] = 2.0 * scale * amounts.dot(own)
        grad_noise = (grad_diagonal / self.weights).sum()
        return Neg2LogLikelihood(value, gradients, grad_diagonal.sum(), grad_noise)
