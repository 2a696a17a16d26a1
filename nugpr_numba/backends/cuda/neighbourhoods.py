"""Products with factors that each read their own, overlapping, set of rows. All in float64."""

import numpy as np

from nugpr_numba.backends.cuda.jit import vectors as vector_kernels
from nugpr_numba.backends.cuda.launch import Launcher, ceil_div, lane_block
from nugpr_numba.backends.interface import Array
from nugpr_numba.runtime.slicing import fixed_spans

ENTRY_BYTES = 8


def gather(launch: Launcher, source: Array, index: Array) -> Array:
    """``source[index]`` for a 2-D index, with zeros for padding. Both are C-contiguous."""
    columns = source.shape[1]
    out = launch.xp.empty((index.size, columns), np.float64)
    block = lane_block(columns)
    grid = ceil_div(index.size, block[1]), ceil_div(columns, block[0])
    launch(vector_kernels.gather_rows, grid, block, source, index.ravel(), out)
    return out.reshape(*index.shape, columns)


def gathered_product(
    launch: Launcher, factors: Array, index: Array, vectors: Array, chunk_bytes: int
) -> Array:
    xp = launch.xp
    index = xp.ascontiguousarray(index, np.int32)
    vectors = xp.ascontiguousarray(vectors, np.float64)
    batch, tail, width = factors.shape
    out = xp.empty((batch, tail, vectors.shape[1]), np.float64)
    for part in fixed_spans(batch, chunk_bytes // max(ENTRY_BYTES * width * vectors.shape[1], 1)):
        xp.matmul(factors[part], gather(launch, vectors, index[part]), out=out[part])
    return out


def scattered_product(
    launch: Launcher, factors: Array, index: Array, values: Array, rows: int, chunk_bytes: int
) -> Array:
    """Each row collects its own entries, in a fixed order. Atomic adds would not be repeatable."""
    xp = launch.xp
    out = xp.zeros((rows, values.shape[2]), np.float64)
    if index.size == 0:
        return out
    targets = xp.ascontiguousarray(index, np.int32).ravel()
    order = xp.argsort(targets)  # Stable. Padding sorts first, before the start of row zero.
    starts = xp.searchsorted(targets.take(order), xp.arange(rows + 1, dtype=np.int32))

    for part in fixed_spans(values.shape[2], chunk_bytes // (2 * ENTRY_BYTES * index.size)):
        columns = part.stop - part.start
        # CuPy copies a transposed operand of a batch, so transpose the values and not the factors.
        entries = xp.matmul(values[:, :, part].transpose(0, 2, 1), factors).transpose(0, 2, 1)
        entries = xp.ascontiguousarray(entries, np.float64).reshape(index.size, columns)
        sums = xp.empty((rows, columns), np.float64)
        block = lane_block(columns)
        grid = ceil_div(rows, block[1]), ceil_div(columns, block[0])
        launch(vector_kernels.sum_rows, grid, block, entries, order, starts, sums)
        out[:, part] = sums
    return out
