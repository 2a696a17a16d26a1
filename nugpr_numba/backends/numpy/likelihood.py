"""The exact likelihood of a few rows and its gradient, in a few dozen calls of NumPy.

On so few rows, starting an operation costs as much as doing it. So the kernel is evaluated once for
both the value and the gradient, on a flat array that holds each pair of rows once. The pairs are in
LAPACK's *rectangular full packed* order, in which that array is factorised where it lies.
"""

import math
from functools import lru_cache, reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpftrf, dpftri, dpftrs, dsfrk, dtrttf

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.formulas import DOT_PRODUCT
from nugpr_numba.backends.interface import Neg2LogLikelihood
from nugpr_numba.backends.numpy.values import evaluate, sum_of_products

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


class PairLikelihood:
    """The `FusedLikelihood` of one cluster in which every row counts. It works in float64.

    With ``a = K^-1 y``, the -2 log likelihood is ``y.a + log|K|``, and its gradient in ``K`` is
    ``K^-1 - a a^T``. Several outputs are averaged.
    """

    def __init__(self, X: np.ndarray, y: np.ndarray, known_noise: np.ndarray) -> None:
        self.X, self.y, self.known_noise, self.pairs = X, y, known_noise, _pairs(len(X))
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

    def _solve(self, matrix: np.ndarray, noise: float) -> tuple[float, float, np.ndarray] | None:
        """Return the value, its gradient in the noise, and half of its gradient in each pair."""
        (rows, outputs), diagonal = self.y.shape, self.pairs.diagonal
        matrix[diagonal] += self.known_noise + noise
        factor, failure = dpftrf(rows, matrix, *_PACKING, overwrite_a=True)
        if failure:
            return None
        solved = dpftrs(rows, factor, self.y, *_PACKING)[0]
        neg2_log_likelihood = (
            np.vdot(self.y, solved) / outputs + 2.0 * np.log(factor[diagonal]).sum()
        )
        if not math.isfinite(
            neg2_log_likelihood
        ):  # Some builds of LAPACK report no failure on NaN.
            return None
        precision = dpftri(rows, factor, *_PACKING, overwrite_a=True)[0]
        operands = (rows, outputs, -1.0 / outputs, solved, 1.0, precision)
        gradients = dsfrk(*operands, *_PACKING, overwrite_c=True)
        in_noise = gradients[diagonal]
        gradients[diagonal] = (
            0.5 * in_noise
        )  # Every other pair stands for two entries of the matrix.
        return float(neg2_log_likelihood), float(in_noise.sum()), gradients

    @np.errstate(all="ignore")
    def __call__(
        self,
        kernel: FlatKernel,
        centre: np.ndarray,
        shared_noise: float,
        dtype: DTypeLike,
        coupling: np.ndarray | None,
    ) -> Neg2LogLikelihood | None:
        rates = np.square(kernel.weights * self.spans)
        if not rates.max() < _WIDEST**2:
            return None
        families, scales = kernel.families.tolist(), kernel.scales.tolist()
        parts = list(map(self._factor, families, kernel.weights, rates, kernel.shapes.tolist()))
        values = [part[0] for part in parts]
        if (solution := self._solve(sum_of_products(kernel, values), shared_noise)) is None:
            return None
        neg2_log_likelihood, noise_gradient, in_pairs = solution

        gradients = np.zeros((len(rates), rates.shape[1] + 2))
        for term in kernel.terms:
            scale = 2.0 * math.prod(scales[term])
            for factor in range(term.start, term.stop):
                others = values[term.start : factor] + values[factor + 1 : term.stop]
                amounts, (value, in_q, in_shape) = reduce(mul, others, in_pairs), parts[factor]
                if families[factor] != DOT_PRODUCT:
                    in_rates = self.squared_gaps.dot(amounts * in_q)
                    gradients[factor, :-2] = rates[factor] * in_rates * (2.0 * scale)
                if isinstance(in_shape, np.ndarray) or in_shape:  # Most families give a plain zero.
                    gradients[factor, -2] = scale * (amounts * in_shape).sum()
                gradients[factor, -1] = scale * amounts.dot(value)
        return Neg2LogLikelihood(neg2_log_likelihood, gradients, noise_gradient, None)
