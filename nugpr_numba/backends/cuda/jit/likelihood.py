"""The CUDA kernels of the fused likelihood. `training.closed_form` derives what they compute.

The last two give a thread block to each cluster, and a thread to each of its rows.
"""

import math

from numba import float64

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    WARP,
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
MOST_COUPLED = WARP  # The system that couples this many clusters fits in shared memory.
_SYSTEM_SHAPE = (MOST_COUPLED, MOST_COUPLED + 1)
# The columns of `solve_blocks`' figures. SUMS is the first of one column for each target.
NEG2_LOG_LIKELIHOOD, SUMS = 0, 1


@kernel
def embed_rows(X: Array, known_noise: Array, numbers: Array, points: Array, noise: Array) -> None:
    """`FlatKernel.embed`, and the noise of each row. It runs in a `launch.lane_block`.

    ``numbers`` holds the origins, the weights, and copies of the noise that all rows share.
    """
    row, column = uint32(own_row()), own_column()
    if row < X.shape[0] and column < X.shape[1]:
        for factor in range(numbers.shape[1]):
            place = (X[row, column] - numbers[0, factor, column]) * numbers[1, factor, column]
            points[row, uint32(factor * X.shape[1] + column)] = place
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
    targets: Array,
    outputs: int,
    left: Array,
    right: Array,
    figures: Array,
) -> None:
    """Solve each block for its targets, whose last ``outputs`` columns are y.

    With ``z`` the solution and ``a`` the part of it that comes from the counted rows, ``right``
    gets ``[z, a]`` and ``left`` gets ``[a, z - a] / outputs``. The figures are the block's -2 log
    likelihood, and the dot product of its first whitened target with each. The lines of the factor
    that do not count are set to zero.
    """
    given = cuda.shared.array(THREADS, factors.dtype)
    whitened = cuda.shared.array(THREADS, factors.dtype)
    kept = cuda.shared.array(THREADS, factors.dtype)
    scratch = cuda.shared.array(THREADS, float64)
    cluster, i, count = uint32(cuda.blockIdx.x), thread_number(), targets.shape[1]
    factor, start = factors[cluster], offsets[cluster]
    row, size = uint32(start + i), offsets[uint32(cluster + 1)] - start
    counts = i < size and counted[row] != 0
    weight = factors.dtype.type(1.0 / outputs)
    neg2_log_likelihood = -2.0 * math.log(float64(factor[i, i])) if counts else 0.0

    first = 0.0
    for target in range(count):
        if i < size:
            given[i] = targets[row, uint32(target)]
        cuda.syncthreads()
        whitened[i] = lower_product(factor, given, i) if i < size else factors.dtype.type(0)
        kept[i] = whitened[i] if counts else factors.dtype.type(0)
        own = float64(kept[i])
        first = own if target == 0 else first
        if target >= count - outputs:
            neg2_log_likelihood += own * own / outputs
        dot = block_sum(scratch, first * own)  # Its barriers also publish the two vectors.
        if i == 0:
            figures[cluster, uint32(SUMS + target)] = dot
        if i < size:
            z, a = upper_product(factor, whitened, i, size), upper_product(factor, kept, i, size)
            one, other = uint32(target), uint32(count + target)
            right[row, one], right[row, other] = z, a
            left[row, one], left[row, other] = a * weight, (z - a) * weight

    neg2_log_likelihood = block_sum(
        scratch, neg2_log_likelihood
    )  # After its barriers, no thread reads the factor.
    if i == 0:
        figures[cluster, NEG2_LOG_LIKELIHOOD] = neg2_log_likelihood
    for line in range(i, size):
        if counted[uint32(start + line)] == 0:
            factor[uint32(line), i] = 0


@device_function
def _invert(matrix: Array, size: int, wanted: int) -> float:
    """Invert a positive definite matrix in place by Gauss-Jordan, and return one of its pivots."""
    column, found = uint32(cuda.threadIdx.x), 0.0
    for step in range(size):
        cuda.syncthreads()
        pivot = matrix[step, step]
        found = pivot if step == wanted else found
        scaled = (1.0 if column == step else matrix[step, column]) / pivot
        # The last column is spare. It keeps a copy of the column that this step overwrites.
        if cuda.threadIdx.y == 0 and column < size:
            matrix[column, MOST_COUPLED] = matrix[column, step]
        cuda.syncthreads()
        for line in range(cuda.threadIdx.y, size, cuda.blockDim.y):
            old = 0.0 if column == step else matrix[line, column]
            new = old - matrix[line, MOST_COUPLED] * scaled
            matrix[line, column] = scaled if line == step else new
    cuda.syncthreads()
    return found


@kernel
def couple_blocks(
    coupling: Array,
    offsets: Array,
    figures: Array,
    solved: Array,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """Apply Woodbury's identity to what `solve_blocks` found for a column of ones and for y.

    Every block solves the small system for itself, which spares a launch. A row of ``out`` gets
    the cluster's change to the -2 log likelihood, its row of ``P``, and its row of ``e``.
    """
    inverse = cuda.shared.array(_SYSTEM_SHAPE, float64)
    roots = cuda.shared.array(MOST_COUPLED, float64)
    cluster, i, column = uint32(cuda.blockIdx.x), thread_number(), uint32(cuda.threadIdx.x)
    clusters, outputs = coupling.shape[0], left.shape[1] - 1
    if i < clusters:
        roots[i] = math.sqrt(figures[i, SUMS])
    cuda.syncthreads()
    for line in range(cuda.threadIdx.y, clusters, cuda.blockDim.y):
        entry = roots[line] * coupling[line, column] * roots[column] if column < clusters else 0.0
        inverse[line, column] = entry + (1.0 if line == column else 0.0)
    neg2_log_likelihood = math.log(_invert(inverse, clusters, cluster))

    start, D = offsets[cluster], figures[cluster, SUMS]
    row, inside = uint32(start + i), start + i < offsets[uint32(cluster + 1)]
    u = float64(solved[row, 0]) if inside else 0.0
    if inside:
        left[row, 0], right[row, 0] = u * (1.0 - inverse[cluster, cluster]) / D, u
    for target in range(1, outputs + 1):
        e = 0.0
        for other in range(clusters):
            e += inverse[cluster, other] * figures[other, SUMS + target] / roots[other]
        e, t = e * roots[cluster], figures[cluster, SUMS + target]
        c = (t - e) / D  # This equals ``C e``, and needs no other cluster's ``e``.
        neg2_log_likelihood -= t * c / outputs
        if inside:
            z = solved[row, target] - u * c
            left[row, target], right[row, target] = z / outputs, z
        if i == 0:
            out[cluster, uint32(clusters + target)] = e
    if i < clusters:
        out[cluster, uint32(1 + i)] = roots[cluster] * inverse[cluster, i] * roots[i]
    if i == 0:
        out[cluster, NEG2_LOG_LIKELIHOOD] = neg2_log_likelihood
