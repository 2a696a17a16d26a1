"""The CPU's `FusedLikelihood`: it shares the blocks out to `energies`, and couples them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpotrf, dtrtri

from nugpr_numba.backends.cpu import block_likelihood
from nugpr_numba.backends.cpu.block_likelihood import (
    GRADIENTS,
    NEG2_LOG_LIKELIHOOD,
    NOISE_GRADIENT,
    OTHER,
    PRECISION,
    SOLVED,
)
from nugpr_numba.backends.cpu.layout import CpuLayout
from nugpr_numba.backends.cpu.small import MOST_ROWS, new_matrix
from nugpr_numba.backends.cpu.strips import new_gradient_sums, new_strip
from nugpr_numba.backends.cpu.threads import Spares, split
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Neg2LogLikelihood

_MOST_COUPLED = 64  # Their inverses are all kept between the two passes.


def can_fuse(layout: CpuLayout, y: np.ndarray, counted: np.ndarray | None) -> bool:
    """Whether these are several small blocks, each of which ends in its counted rows."""
    if y.shape[1] > 1 or len(layout.sizes) < 2 or layout.sizes.max() > MOST_ROWS:
        return False
    if counted is None:
        return len(layout.sizes) <= _MOST_COUPLED
    last_counted = np.flatnonzero(counted[:-1] & ~counted[1:]) + 1
    return bool(np.isin(last_counted, layout.offsets).all())


class BlockLikelihood:
    """The `FusedLikelihood` of rows for which `can_fuse` holds."""

    def __init__(
        self,
        run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]],
        layout: CpuLayout,
        X: np.ndarray,
        y: np.ndarray,
        known_noise: np.ndarray,
        counted: np.ndarray | None,
    ) -> None:
        self._run, self._X, self._y, self._known_noise = run, X, y[:, 0], known_noise
        self._pieces, self._size = layout.whole_blocks, int(layout.sizes.max())
        self._tasks = split(layout.sizes**2 * (layout.sizes + 200.0))
        counted = np.ones(len(X), bool) if counted is None else counted
        self._own_counts = np.add.reduceat(counted, layout.offsets[:-1], dtype=np.intp)
        self._spares: dict[Any, Spares] = defaultdict(Spares)

    def _matrix(self, rows: int, dtype: np.dtype) -> np.ndarray:
        """A row has room for one vector past its end, which the contraction clears."""
        return new_matrix(rows, self._size + 1, dtype, 1)

    def _summed(self, kernel: FlatKernel, points: np.ndarray, work: Callable[..., None]) -> Any:
        """Add up each task's ``out`` after ``work(blocks, rows, scratch, own, vectors, out)``."""
        size, dtype, (factors, columns) = self._size, points.dtype, kernel.weights.shape

        def make() -> tuple[Any, ...]:
            *matrices, own, vectors = (self._matrix(h, dtype) for h in (size, size, 2, size, 4))
            strips = new_strip(points, size + 1), new_strip(points, size + 1)
            scratch = *strips, *matrices, *new_gradient_sums(kernel, dtype)
            return np.empty(size + 1, np.int32), scratch, own, vectors

        def add(blocks: slice) -> np.ndarray:
            out = np.zeros(GRADIENTS + factors * (columns + 2))
            with self._spares[dtype, factors].borrowed(make) as buffers:
                work(blocks, *buffers, out)
            return out

        return np.sum(self._run(add, self._tasks), axis=0)

    def _coupled(
        self, kernel: FlatKernel, operands: tuple[np.ndarray, ...], coupling: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        count, height, dtype = len(self._pieces), self._size + self._size % 2, operands[0].dtype
        solutions = self._matrix(4 * count, dtype).reshape(count, 4, -1)

        def solve(some: slice, rows: Any, scratch: Any, *rest: np.ndarray) -> None:
            kept = inverses[some], solutions[some]
            block_likelihood.solve_coupled(
                kernel.table, operands, self._pieces[some], rows, scratch, *kept, rest[-1]
            )

        def contract(some: slice, rows: Any, scratch: Any, *rest: np.ndarray) -> None:
            kept, pieces = (inverses[some], solutions[some], amounts[some]), self._pieces[some]
            block_likelihood.contract_coupled(
                kernel.table, operands[0], pieces, rows, scratch, *kept, rest[-1]
            )

        with self._spares[dtype].borrowed(lambda: self._matrix(count * height, dtype)) as matrix:
            inverses = matrix.reshape(count, height, -1)
            totals = self._summed(kernel, operands[0], solve)
            t, D = solutions[:, :2].sum(axis=2, dtype=np.float64).T
            if not (np.isfinite(totals).all() and (D > 0).all()):
                return np.nan * totals, None
            root = np.sqrt(D)
            small, failure = dpotrf(np.eye(count) + root[:, None] * coupling * root, lower=True)
            if failure:
                return np.nan * totals, None
            half = dtrtri(small, lower=True)[0] * root
            P = half.T @ half
            c = coupling @ (e := P @ (t / D))
            totals[NEG2_LOG_LIKELIHOOD] += 2.0 * np.log(small.diagonal()).sum() - t @ c
            solutions[:, SOLVED] -= c[:, None] * solutions[:, OTHER]
            amounts = (P.diagonal() - D) / D / D
            return totals + self._summed(kernel, operands[0], contract), P - np.outer(e, e)

    def __call__(
        self,
        kernel: FlatKernel,
        centre: np.ndarray,
        shared_noise: float,
        dtype: DTypeLike,
        coupling: np.ndarray | None,
    ) -> Neg2LogLikelihood | None:
        points = np.empty((len(self._X), kernel.weights.size), dtype)
        block_likelihood.embed(
            self._X, kernel.origins(centre), np.ascontiguousarray(kernel.weights), points
        )
        operands = points, (self._known_noise + shared_noise).astype(dtype), self._y.astype(dtype)

        def add(some: slice, *rest: Any) -> None:
            block_likelihood.add_blocks(
                kernel.table, operands, self._pieces[some], self._own_counts[some], *rest
            )

        if coupling is None:
            totals, in_coupling = self._summed(kernel, points, add), None
        else:
            totals, in_coupling = self._coupled(kernel, operands, coupling)
        if not np.isfinite(totals).all():
            self._spares.clear()  # A NaN that is left in them would spoil the next evaluation.
            return None
        gradients = 2.0 * totals[GRADIENTS:].reshape(len(kernel.weights), -1)
        return Neg2LogLikelihood(
            totals[NEG2_LOG_LIKELIHOOD],
            gradients,
            totals[NOISE_GRADIENT],
            in_coupling,
            totals[PRECISION],
        )
