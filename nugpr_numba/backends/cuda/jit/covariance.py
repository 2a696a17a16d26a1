"""CUDA kernels that write covariance tiles out, or multiply them by vectors as they are made."""

from numba import float64

from nugpr_numba.backends.cuda.jit.common import (
    THREADS,
    cuda,
    device_function,
    kernel,
    tree_sum,
    uint32,
)
from nugpr_numba.backends.cuda.jit.tiles import (
    ALIGNMENT,
    DEPTH,
    OWNED,
    STAGED_SHAPE,
    TILE,
    Four,
    consecutive_side,
    indexed_row,
    owned_entries,
    staged_position,
    tile_values,
)
from nugpr_numba.backends.interface import Array

FUSED_VECTORS = 4  # The vectors that one block of `tiled_product` multiplies.


@kernel
def dense_covariance(table: Array, columns: int, left: Array, right: Array, out: Array) -> None:
    """``out = k(left, right)``. The grid is (tiles of right, tiles of left)."""
    staged = cuda.shared.array(STAGED_SHAPE, out.dtype, alignment=ALIGNMENT)
    first_across, first_down = cuda.blockIdx.x * TILE, cuda.blockIdx.y * TILE
    across, down = consecutive_side(right, first_across), consecutive_side(left, first_down)
    values = tile_values(staged, table, columns, across, down)

    j = uint32(first_across + cuda.threadIdx.x)
    for owned in range(OWNED):
        i = uint32(first_down + cuda.threadIdx.y * OWNED + owned)
        if i < out.shape[0] and j < out.shape[1]:
            out[i, j] = values[owned]


@kernel
def indexed_covariance(
    table: Array, columns: int, points: Array, diagonal: Array, index: Array, out: Array
) -> None:
    """``out[b] = (k(points, points) + diag(diagonal))[index[b]][:, index[b]]``.

    Padding gets rows of the identity. The grid is (batch, tiles, tiles).
    """
    staged = cuda.shared.array(STAGED_SHAPE, out.dtype, alignment=ALIGNMENT)
    batch = uint32(cuda.blockIdx.x)
    first_across, first_down = cuda.blockIdx.y * TILE, cuda.blockIdx.z * TILE
    across = points, indexed_row(index, batch, first_across + staged_position())
    down = points, indexed_row(index, batch, first_down + staged_position())
    values = tile_values(staged, table, columns, across, down)

    j = uint32(first_across + cuda.threadIdx.x)
    across_row = indexed_row(index, batch, j)
    for owned in range(OWNED):
        i = uint32(first_down + cuda.threadIdx.y * OWNED + owned)
        down_row = indexed_row(index, batch, i)
        value = values[owned]
        if across_row < 0 or down_row < 0:
            value = out.dtype.type(i == j)
        elif i == j:
            value += diagonal[uint32(down_row)]
        if i < out.shape[1] and j < out.shape[2]:
            out[batch, i, j] = value


@device_function
def _add_products(total: float, values: Four, line: Array) -> float:
    w0, w1, w2, w3 = owned_entries(line)
    return total + (values[0] * w0 + values[1] * w1 + values[2] * w2 + values[3] * w3)


@kernel
def tiled_product(
    table: Array, columns: int, left: Array, right: Array, vectors: Array, out: Array
) -> None:
    """``out.sum(axis=0) = k(left, right) @ vectors``, with no tile ever leaving its block.

    This serves any kernel. `product.fused_product` is faster, but is compiled for each one.
    The grid is (tiles of left, parts of right, sets of vectors). The weights of a posterior are
    large and cancel, so sums are kept in float64. That is slow on most GPUs, so each four products
    are first added in the precision of the points.
    """
    staged = cuda.shared.array(STAGED_SHAPE, left.dtype, alignment=ALIGNMENT)
    weights = cuda.shared.array((FUSED_VECTORS, TILE), left.dtype, alignment=ALIGNMENT)
    scratch = cuda.shared.array(THREADS, float64)
    x, y = uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y)
    first_across, piece = cuda.blockIdx.x * TILE, uint32(cuda.blockIdx.y)
    first_vector = cuda.blockIdx.z * FUSED_VECTORS
    count = min(FUSED_VECTORS, vectors.shape[1] - first_vector)
    across = consecutive_side(left, first_across)

    sum0 = sum1 = sum2 = sum3 = 0.0
    first_down = piece * TILE
    while first_down < right.shape[0]:
        values = tile_values(staged, table, columns, across, consecutive_side(right, first_down))
        # The barriers in `tile_values` have seen every warp finish with the weights before these.
        if y < count:
            row = uint32(first_down + x)
            inside = row < right.shape[0]
            weights[y, x] = vectors[row, uint32(first_vector + y)] if inside else 0.0
        cuda.syncthreads()
        sum0 = _add_products(sum0, values, weights[0])
        if count > 1:
            sum1 = _add_products(sum1, values, weights[1])
        if count > 2:
            sum2 = _add_products(sum2, values, weights[2])
        if count > 3:
            sum3 = _add_products(sum3, values, weights[3])
        first_down += cuda.gridDim.y * TILE

    i = uint32(first_across + x)
    for vector in range(count):
        total = tree_sum(scratch, (sum0, sum1, sum2, sum3)[vector], y, DEPTH, TILE)
        if y == 0 and i < left.shape[0]:
            out[piece, i, uint32(first_vector + vector)] = total
