"""The product of a large covariance with a few vectors, compiled for the kernel at hand.

With the family and the number of columns known, a thread keeps several whole points in registers.
Each point that it then reads from shared memory serves all of them, and nothing in the inner loop
branches.
"""

from functools import cache
from typing import Any

from numba import float64

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    WARP,
    cuda,
    kernel,
    rebound,
    thread_number,
    tree_sum,
    uint32,
)
from nugpr_numba.backends.cuda.jit.families import quick_evaluate
from nugpr_numba.backends.cuda.jit.tiles import ALIGNMENT, DEPTH
from nugpr_numba.backends.flat_kernel import SCALE, SHAPE
from nugpr_numba.backends.formulas import DOT_PRODUCT
from nugpr_numba.backends.interface import Array

MOST_COLUMNS, MOST_VECTORS = 16, 4  # Any more would not fit in a thread's registers.
# The weights of a posterior are large and cancel, so sums are kept in float64. That is slow on most
# GPUs, so this many products are first added in the precision of the points.
RUN = 16
# Two blocks fit on a multiprocessor if a thread takes 128 registers. Its own points may take this
# many, by the size of a float. The staged point and the formula need the rest.
MOST_HELD_REGISTERS = {4: 80, 8: 52}

# `fused_product_for` sets these in its copy of the CUDA kernel.
FAMILY = COLUMNS = VECTORS = OWNED = STRIDE = 0


def fused_product(table: Array, left: Array, right: Array, vectors: Array, out: Array) -> None:
    """``out.sum(axis=0) = k(left, right) @ vectors``. The grid is (bands of left, parts of right).

    Lane ``x`` of every warp owns the same points of ``left``. The block stages one point of
    ``right`` for each thread, with its weights, and each warp takes 32 of those.
    """
    staged = cuda.shared.array((THREADS, STRIDE), left.dtype, alignment=ALIGNMENT)
    scratch = cuda.shared.array(THREADS, float64)
    own = cuda.local.array((OWNED, COLUMNS), left.dtype)
    runs = cuda.local.array((OWNED, VECTORS), left.dtype)
    sums = cuda.local.array((OWNED, VECTORS), float64)
    thread, warp = thread_number(), uint32(cuda.threadIdx.y)
    first_own, shape = cuda.blockIdx.x * OWNED * WARP + cuda.threadIdx.x, table[0, SHAPE]
    for owned in range(OWNED):
        row = uint32(min(first_own + owned * WARP, left.shape[0] - 1))
        for column in range(COLUMNS):
            own[owned, column] = left[row, column]
        for vector in range(VECTORS):
            sums[owned, vector] = 0.0

    first = cuda.blockIdx.y * THREADS
    while first < right.shape[0]:
        # Beyond the edge, the last point is staged again with a weight of zero.
        row, inside = uint32(min(first + thread, right.shape[0] - 1)), first + thread < len(right)
        cuda.syncthreads()  # Slower warps may still be reading the points staged before.
        for column in range(COLUMNS):
            staged[thread, column] = right[row, column]
        for vector in range(VECTORS):
            staged[thread, COLUMNS + vector] = vectors[row, vector] if inside else 0.0
        cuda.syncthreads()

        for run in range(WARP // RUN):
            for owned in range(OWNED):
                for vector in range(VECTORS):
                    runs[owned, vector] = 0
            for step in range(RUN):
                other = uint32(warp * WARP + run * RUN + step)
                for owned in range(OWNED):
                    q = left.dtype.type(0)
                    for column in range(COLUMNS):
                        a, b = own[owned, column], staged[other, column]
                        q += a * b if FAMILY == DOT_PRODUCT else (a - b) * (a - b)
                    value = quick_evaluate(FAMILY, q, shape)[0]
                    for vector in range(VECTORS):
                        runs[owned, vector] += value * staged[other, COLUMNS + vector]
            for owned in range(OWNED):
                for vector in range(VECTORS):
                    sums[owned, vector] += runs[owned, vector]
        first += cuda.gridDim.y * THREADS

    for owned in range(OWNED):
        for vector in range(VECTORS):
            total = tree_sum(scratch, sums[owned, vector], warp, DEPTH, WARP)
            row = uint32(first_own + owned * WARP)
            if warp == 0 and row < left.shape[0]:
                out[uint32(cuda.blockIdx.y), row, vector] = total * table[0, SCALE]


def owned_points(columns: int, vectors: int, itemsize: int) -> int:
    """How many points a thread keeps: four in float32 and two in float64, or half if they are wide.

    A point takes registers for its columns, its runs and its sums. A float64 takes two.
    """
    points = 16 // itemsize
    registers = (columns + vectors) * (itemsize // 4) + 2 * vectors
    return points if points * registers <= MOST_HELD_REGISTERS[itemsize] else points // 2


@cache
def fused_product_for(family: int, columns: int, vectors: int, itemsize: int) -> Any:
    constants = {
        "FAMILY": family,
        "COLUMNS": columns,
        "VECTORS": vectors,
        "OWNED": owned_points(columns, vectors, itemsize),
        "STRIDE": -(-(columns + vectors) // 4) * 4,  # Each staged point starts on 16 bytes.
    }
    return kernel(rebound(fused_product, **constants), repr(constants))
