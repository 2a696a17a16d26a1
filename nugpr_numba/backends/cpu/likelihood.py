"""The CPU's `FusedLikelihood`, which deals the blocks out to the loops of `block_likelihood`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.cpu import block_likelihood
from nugpr_numba.backends.cpu.block_likelihood import GRADIENTS, NEG2_LOG_LIKELIHOOD, PRECISION
from nugpr_numba.backends.cpu.small import MOST_ROWS, new_matrix
from nugpr_numba.backends.cpu.strips import new_gradient_sums, new_strip
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import BlockRows, Neg2LogLikelihood
from nugpr_numba.backends.threads import Spares, split


def can_fuse(rows: BlockRows) -> bool:
    """Whether these are several small blocks, each of which ends in its counted rows."""
    sizes = np.diff(rows.layout.offsets)
    if rows.y.shape[1] > 1 or len(sizes) < 2 or sizes.max() > MOST_ROWS:
        return False
    last_counted = np.flatnonzero(rows.counted[:-1] & ~rows.counted[1:]) + 1
    return bool(np.isin(last_counted, rows.layout.offsets).all())


class BlockLikelihood:
    """The `FusedLikelihood` of rows for which `can_fuse` holds."""

    def __init__(
        self, run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]], rows: BlockRows
    ) -> None:
        layout: Any = rows.layout
        self._run, self._rows = run, rows
        self._weights = 1.0 if rows.weights is None else rows.weights
        self._pieces, self._size = layout.whole_blocks, int(layout.sizes.max())
        self._tasks = split(layout.sizes**2 * (layout.sizes + 200.0))
        self._own_counts = np.add.reduceat(rows.counted, layout.offsets[:-1], dtype=np.intp)
        self._spares: dict[Any, Spares] = defaultdict(Spares)

    def _new_buffers(self, kernel: FlatKernel, points: np.ndarray) -> tuple[Any, ...]:
        """A row has room for one vector past its end, which the contraction clears."""
        size, dtype = self._size, points.dtype
        factor, inverse, weights, own, vectors = (
            new_matrix(height, size + 1, dtype, 1) for height in (size, size, 2, size, 4)
        )
        near, strip = new_strip(points, size + 1), new_strip(points, size + 1)
        scratch = (near, strip, factor, inverse, weights, *new_gradient_sums(kernel, dtype))
        return np.empty(size + 1, np.int32), scratch, own, vectors

    def __call__(
        self, kernel: FlatKernel, centre: np.ndarray, jitter: float, dtype: DTypeLike
    ) -> Neg2LogLikelihood | None:
        rows, (factors, columns) = self._rows, kernel.weights.shape
        points = np.empty((len(rows.X), kernel.weights.size), dtype)
        weights = np.ascontiguousarray(kernel.weights)
        block_likelihood.embed(rows.X, kernel.origins(centre), weights, points)
        noise = rows.known_noise + (kernel.noise_variance / self._weights + jitter)
        inputs = (points, noise.astype(dtype), rows.y[:, 0].astype(dtype))
        grad_diagonal = np.zeros(len(points))
        make = partial(self._new_buffers, kernel, points)

        def add(some: slice) -> np.ndarray:
            out = np.zeros(GRADIENTS + factors * (columns + 2))
            pieces, own_counts = self._pieces[some], self._own_counts[some]
            with self._spares[dtype, factors].borrowed(make) as buffers:
                block_likelihood.add_blocks(
                    kernel.table, inputs, pieces, own_counts, *buffers, grad_diagonal, out
                )
            return out

        totals = np.sum(self._run(add, self._tasks), axis=0)
        if not np.isfinite(totals).all():
            self._spares.clear()  # A NaN that is left in them would spoil the next evaluation.
            return None
        return Neg2LogLikelihood(
            value=totals[NEG2_LOG_LIKELIHOOD],
            gradients=2.0 * totals[GRADIENTS:].reshape(factors, -1),
            diagonal_gradient=grad_diagonal.sum(),
            noise_gradient=(grad_diagonal / self._weights).sum(),
            precision_trace=totals[PRECISION],
        )
