"""The CUDA kernels of the fused likelihood. `likelihood.closed_form` derives what they compute.

`solve_blocks` gives a thread block to each cluster, and a thread to each of its rows.
"""

import math

from numba import float64

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    block_sum,
    cuda,
    device_function,
    kernel,
    own_column,
    own_row,
    thread_number,
    uint32,
)
from nugpr_numba.backends.formulas import Real
from nugpr_numba.backends.interface import Array

MOST_ROWS = THREADS


@kernel
def embed_rows(X: Array, known_noise: Array, numbers: Array, points: Array, noise: Array) -> None:
    """`FlatKernel.embed`, and the noise of each row. It runs in a `launch.lane_block`.

    ``numbers`` holds the origins, the weights, and copies of the noise that all rows share.
    """
    row, column = uint32(own_row()), own_column()
    if row < X.shape[0] and column < X.shape[1]:
        for factor in range(numbers.shape[1]):
            scaled = (X[row, column] - numbers[0, factor, column]) * numbers[1, factor, column]
            points[row, uint32(factor * X.shape[1] + column)] = scaled
        if column == 0:
            noise[row] = known_noise[row] + numbers[2, 0, 0]


@device_function
def lower_product(factor: Array, vector: Array, row: int) -> Real:
    """One entry of ``factor @ vector``, for a lower triangular factor."""
    total = factor.dtype.type(0)
    for column in range(row + 1):
        total += factor[uint32(row), uint32(column)] * vector[uint32(column)]
    return total


@device_function
def upper_product(factor: Array, vector: Array, row: int, size: int) -> Real:
    """One entry of ``factor^T @ vector``, over the first ``size`` lines of the factor."""
    total = factor.dtype.type(0)
    for line in range(row, size):
        total += factor[uint32(line), uint32(row)] * vector[uint32(line)]
    return total


@kernel
def solve_blocks(
    factors: Array,
    offsets: Array,
    counted: Array,
    y: Array,
    left: Array,
    right: Array,
    values: Array,
) -> None:
    """Solve each block for y, and write its -2 log likelihood to ``values``.

    With ``z`` the solution and ``a`` the part of it that comes from the counted rows, ``right``
    gets ``[z, a]`` and ``left`` gets ``[a, z - a] / outputs``. The lines of the factor that do not
    count are set to zero.
    """
    given = cuda.shared.array(THREADS, factors.dtype)
    whitened = cuda.shared.array(THREADS, factors.dtype)
    kept = cuda.shared.array(THREADS, factors.dtype)
    scratch = cuda.shared.array(THREADS, float64)
    cluster, i, outputs = uint32(cuda.blockIdx.x), thread_number(), y.shape[1]
    factor, start = factors[cluster], offsets[cluster]
    row, size = uint32(start + i), offsets[uint32(cluster + 1)] - start
    counts = i < size and counted[row] != 0
    weight = factors.dtype.type(1.0 / outputs)
    value = -2.0 * math.log(float64(factor[i, i])) if counts else 0.0

    for output in range(outputs):
        if i < size:
            given[i] = y[row, uint32(output)]
        cuda.syncthreads()
        whitened[i] = lower_product(factor, given, i) if i < size else factors.dtype.type(0)
        kept[i] = whitened[i] if counts else factors.dtype.type(0)
        own = float64(kept[i])
        value += own * own / outputs
        cuda.syncthreads()
        if i < size:
            z, a = upper_product(factor, whitened, i, size), upper_product(factor, kept, i, size)
            one, other = uint32(output), uint32(outputs + output)
            right[row, one], right[row, other] = z, a
            left[row, one], left[row, other] = a * weight, (z - a) * weight

    value = block_sum(scratch, value)  # After its barriers, no thread reads the factor.
    if i == 0:
        values[cluster] = value
    for line in range(i, size):
        if counted[uint32(start + line)] == 0:
            factor[uint32(line), i] = 0
