"""CUDA kernels that contract the covariance's derivatives with weights, and never store them.

Both work one factor at a time, in two steps. First each thread weighs its own pairs of points by
the gradient of the kernel, into shared memory. Then each warp takes one column and sums over pairs.
"""

from numba import float64, int32

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    block_sum,
    cuda,
    device_function,
    kernel,
    thread_number,
    tree_sum,
    uint32,
)
from nugpr_numba.backends.cuda.jit.families import constant, evaluate, family_of, term_of
from nugpr_numba.backends.cuda.jit.tiles import (
    ACROSS,
    ALIGNMENT,
    DEPTH,
    DOWN,
    OWNED,
    STAGED_SHAPE,
    TILE,
    Side,
    indexed_row,
    stage,
    staged_position,
    tile_arguments,
)
from nugpr_numba.backends.flat_kernel import SCALE, SHAPE
from nugpr_numba.backends.formulas import DOT_PRODUCT, Real
from nugpr_numba.backends.interface import Array


@device_function
def _apply_gradients(
    staged: Array, tile: Array, table: Array, columns: int, factor: int, across: Side, down: Side
) -> tuple[Real, Real]:
    """Multiply this thread's entries of ``tile`` by the kernel's gradient in the factor's argument.

    Returns their contractions with the derivatives in the log of its shape and of its scale.
    """
    x = uint32(cuda.threadIdx.x)
    by_shape = by_scale = tile.dtype.type(0)
    start, stop = term_of(table, factor)
    other = factor
    # Round the term so as to end on the factor itself, when the rest is already multiplied in.
    for _ in range(stop - start):
        other = other + 1 if other + 1 < stop else start
        family = family_of(table, other)
        q = tile_arguments(staged, across, down, other * columns, columns, family == DOT_PRODUCT)
        for owned in range(OWNED):
            i = uint32(cuda.threadIdx.y * OWNED + owned)
            value, slope, shape_gradient = evaluate(family, q[owned], table[other, SHAPE])
            weight = tile[i, x] * table[other, SCALE]
            if other == factor:
                by_shape += weight * shape_gradient
                by_scale += weight * value
                tile[i, x] = weight * slope
            else:
                tile[i, x] = weight * value
    return by_shape, by_scale


@device_function
def _weighted_squares(staged: Array, tile: Array) -> Real:
    """Down column ``x`` of the tile, its entries times the squared gaps in staged column ``y``."""
    x, y = uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y)
    total = tile.dtype.type(0)
    for i in range(TILE):
        gap = staged[ACROSS, y, x] - staged[DOWN, y, i]
        total += tile[i, x] * (gap * gap)
    return total


@kernel
def gradient_contraction(
    table: Array,
    columns: int,
    points: Array,
    index: Array,
    blocks: Array,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """One tile's part of `Backend.contract_gradient`. The grid is (batch, tiles, tiles).

    ``out`` has the shape (blocks in the grid, factors, columns + 3). The first entry of the extra
    column gets the derivative in a number that is added to the whole diagonal.
    """
    staged = cuda.shared.array(STAGED_SHAPE, out.dtype, alignment=ALIGNMENT)
    tile = cuda.shared.array((TILE, TILE), out.dtype)
    scratch = cuda.shared.array(THREADS, out.dtype)
    x, y, thread = uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y), thread_number()
    batch = uint32(cuda.blockIdx.x)
    piece = uint32((batch * cuda.gridDim.y + cuda.blockIdx.y) * cuda.gridDim.z + cuda.blockIdx.z)
    for factor in range(table.shape[0]):  # Barriers come between this and any other write.
        for column in range(thread, out.shape[2], THREADS):
            out[piece, factor, uint32(column)] = 0
    if cuda.blockIdx.y > cuda.blockIdx.z:
        return  # By symmetry, the tile across the diagonal counts for this one too.
    first_across, first_down = cuda.blockIdx.y * TILE, cuda.blockIdx.z * TILE
    across_row = indexed_row(index, batch, first_across + staged_position())
    down_row = indexed_row(index, batch, first_down + staged_position())
    across, down = (points, across_row), (points, down_row)
    low_rank = tile_arguments(staged, (right, across_row), (left, down_row), 0, left.shape[1], True)
    copies = out.dtype.type(1 if first_across == first_down else 2)

    j, by_noise = uint32(first_across + x), constant(copies, 0.0)
    if first_across == first_down:
        if y == 0 and indexed_row(index, batch, j) >= 0:
            row, by_noise = uint32(indexed_row(index, batch, j)), blocks[batch, j, j]
            for vector in range(left.shape[1]):
                by_noise -= left[row, uint32(vector)] * right[row, uint32(vector)]
        by_noise = block_sum(scratch, by_noise)
        if thread == 0:
            out[piece, 0, uint32(columns + 2)] = by_noise

    for factor in range(table.shape[0]):
        for owned in range(OWNED):
            i = uint32(first_down + y * OWNED + owned)
            weight = constant(copies, 0.0)
            if indexed_row(index, batch, i) >= 0 and indexed_row(index, batch, j) >= 0:
                weight = copies * (blocks[batch, i, j] - low_rank[owned])
            tile[uint32(y * OWNED + owned), x] = weight
        by_shape, by_scale = _apply_gradients(staged, tile, table, columns, factor, across, down)
        by_shape, by_scale = block_sum(scratch, by_shape), block_sum(scratch, by_scale)
        if thread == 0:
            out[piece, factor, uint32(columns)] = by_shape
            out[piece, factor, uint32(columns + 1)] = by_scale
        if family_of(table, factor) == DOT_PRODUCT:
            continue
        for start in range(0, columns, DEPTH):
            stage(staged, across, down, factor * columns + start, min(DEPTH, columns - start))
            total = tree_sum(scratch, _weighted_squares(staged, tile), x, TILE, 1)
            if x == 0 and start + y < columns:
                out[piece, factor, uint32(start + y)] = total + total


@device_function
def _pair_gradient(table: Array, columns: int, factor: int, query: Array, point: Array) -> float:
    """The gradient of ``k(query, point)`` in the argument of one factor."""
    product = 1.0
    start, stop = term_of(table, factor)
    for other in range(start, stop):
        family = family_of(table, other)
        q = 0.0
        for column in range(other * columns, (other + 1) * columns):
            a, b = query[uint32(column)], point[uint32(column)]
            q += a * b if family == DOT_PRODUCT else (a - b) * (a - b)
        value, slope, _ = evaluate(family, q, table[other, SHAPE])
        product *= table[other, SCALE] * (slope if other == factor else value)
    return product


@kernel
def query_gradient(
    table: Array,
    columns: int,
    queries: Array,
    points: Array,
    weights: Array,
    index: Array,
    out: Array,
) -> None:
    """Add `Backend.input_gradient` to ``out``, a block to a query.

    A single row of ``weights`` or of ``index`` serves every query.
    """
    gradients = cuda.shared.array(THREADS, float64)
    rows = cuda.shared.array(THREADS, int32)
    scratch = cuda.shared.array(THREADS, float64)
    x, y, thread = uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y), thread_number()
    i = uint32(cuda.blockIdx.x)
    own_weights = weights[uint32(min(cuda.blockIdx.x, weights.shape[0] - 1))]
    own_index = min(cuda.blockIdx.x, index.shape[0] - 1)

    for first in range(0, index.shape[1], THREADS):
        row = indexed_row(index, own_index, first + thread)
        rows[thread] = row
        for factor in range(table.shape[0]):
            if row >= 0:
                slope = _pair_gradient(table, columns, factor, queries[i], points[uint32(row)])
                gradients[thread] = own_weights[uint32(first + thread)] * slope
            cuda.syncthreads()
            is_dot = family_of(table, factor) == DOT_PRODUCT
            for start in range(0, columns, DEPTH):
                inside, column = start + y < columns, uint32(factor * columns + start + y)
                total = 0.0
                for offset in range(0, THREADS, TILE):
                    pair = uint32(offset + x)
                    if inside and rows[pair] >= 0:
                        other = points[uint32(rows[pair]), column]
                        total += gradients[pair] * (
                            other if is_dot else 2 * (queries[i, column] - other)
                        )
                total = tree_sum(scratch, total, x, TILE, 1)
                if inside and x == 0:
                    out[i, column] += total
