"""CUDA kernels over (rows, k) arrays: dot products, the rank-1 blocks, and gathers.

Each runs in a `launch.lane_block`, with the grid's second dimension along the k columns. They are
bound by memory, so they can afford to sum in float64.
"""

from numba import float64

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    cuda,
    device_function,
    kernel,
    own_column,
    own_row,
    tree_sum,
    uint32,
)
from nugpr_numba.backends.interface import Array


@device_function
def _dot_down(scratch: Array, left: Array, right: Array, row: int, stop: int, step: int) -> float:
    """The block's sum of ``left[i] * right[i, column]``, each thread's ``i`` from ``row`` on."""
    column = own_column()
    total = 0.0
    while row < stop and column < right.shape[1]:
        total += float64(left[uint32(row)]) * float64(right[uint32(row), column])
        row += step
    return tree_sum(scratch, total, cuda.threadIdx.y, cuda.blockDim.y, cuda.blockDim.x)


@kernel
def column_dots(left: Array, right: Array, out: Array) -> None:
    """``out.sum(axis=0) = (left * right).sum(axis=0)``, with a row of ``out`` to a block."""
    scratch = cuda.shared.array(THREADS, float64)
    column = own_column()
    own_left = left[:, min(cuda.blockIdx.y * cuda.blockDim.x + cuda.threadIdx.x, left.shape[1] - 1)]
    step = cuda.gridDim.x * cuda.blockDim.y
    total = _dot_down(scratch, own_left, right, own_row(), right.shape[0], step)
    if cuda.threadIdx.y == 0 and column < out.shape[1]:
        out[uint32(cuda.blockIdx.x), column] = total


@kernel
def cluster_sums(offsets: Array, weights: Array, vectors: Array, out: Array) -> None:
    """``out[c] = weights[rows] @ vectors[rows]`` over the rows of cluster ``c``, a block each."""
    scratch = cuda.shared.array(THREADS, float64)
    cluster, column = uint32(cuda.blockIdx.x), own_column()
    start, stop = offsets[cluster], offsets[uint32(cluster + 1)]
    total = _dot_down(scratch, weights, vectors, start + cuda.threadIdx.y, stop, cuda.blockDim.y)
    if cuda.threadIdx.y == 0 and column < out.shape[1]:
        out[cluster, column] = total


@kernel
def add_rank_one(offsets: Array, weights: Array, coupling: Array, sums: Array, out: Array) -> None:
    """``out[rows] += outer(weights[rows], coupling[c] @ sums)``, a block to each cluster ``c``."""
    scratch = cuda.shared.array(THREADS, float64)
    cluster, column = uint32(cuda.blockIdx.x), own_column()
    _dot_down(scratch, coupling[cluster], sums, cuda.threadIdx.y, sums.shape[0], cuda.blockDim.y)
    coupled = scratch[uint32(cuda.threadIdx.x)]

    row, stop = offsets[cluster] + cuda.threadIdx.y, offsets[uint32(cluster + 1)]
    while row < stop and column < out.shape[1]:
        out[uint32(row), column] += weights[uint32(row)] * coupled
        row += cuda.blockDim.y


@kernel
def gather_rows(source: Array, index: Array, out: Array) -> None:
    """``out[i] = source[index[i]]``, and zero for padding."""
    i, column = uint32(own_row()), own_column()
    if i < out.shape[0] and column < out.shape[1]:
        row = index[i]
        out[i, column] = source[uint32(row), column] if row >= 0 else out.dtype.type(0)


@kernel
def filter_rows(factors: Array, index: Array, source: Array, out: Array) -> None:
    """Multiply each line of each factor by its gathered rows, without making a copy of those.

    Row ``i`` of ``out`` belongs to line ``i % tail`` of factor ``i // tail``.
    """
    i, column, tail = uint32(own_row()), own_column(), uint32(factors.shape[1])
    if i < out.shape[0] and column < out.shape[1]:
        batch = uint32(i // tail)
        weights, total = factors[batch, uint32(i - batch * tail)], out.dtype.type(0)
        for slot in range(index.shape[1]):
            row = index[batch, uint32(slot)]
            if row >= 0:
                total += weights[uint32(slot)] * source[uint32(row), column]
        out[i, column] = total


@kernel
def sum_rows(source: Array, order: Array, starts: Array, out: Array) -> None:
    """``out[i] = source[order[starts[i]:starts[i + 1]]].sum(axis=0)``: a scatter, as a gather."""
    i, column = uint32(own_row()), own_column()
    if i < out.shape[0] and column < out.shape[1]:
        total = out.dtype.type(0)
        for entry in range(starts[i], starts[uint32(i + 1)]):
            total += source[uint32(order[uint32(entry)]), column]
        out[i, column] = total
