"""Launches of the CUDA kernels that evaluate the covariance, its products and its gradient."""

import numpy as np

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.cuda.jit import covariance as covariance_jit
from nugpr_numba.backends.cuda.jit import gradients as gradient_jit
from nugpr_numba.backends.cuda.jit import product as product_jit
from nugpr_numba.backends.cuda.jit.common import THREADS, WARP
from nugpr_numba.backends.cuda.jit.covariance import FUSED_VECTORS
from nugpr_numba.backends.cuda.jit.tiles import BLOCK, TILE
from nugpr_numba.backends.cuda.launch import MAX_GRID_HEIGHT, Launcher, ceil_div
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array

# A product is split along its sum until each multiprocessor has this many blocks.
_BLOCKS_A_MULTIPROCESSOR = 3
FEWEST_FUSED_ROWS = 2048  # A product with a shorter side is not worth a compilation of its own.


def dense(launch: Launcher, kernel: FlatKernel, left: Array, right: Array) -> Array:
    out = launch.xp.empty((len(left), len(right)), left.dtype)
    for rows in fixed_spans(len(left), MAX_GRID_HEIGHT * TILE):
        grid = ceil_div(len(right), TILE), ceil_div(rows.stop - rows.start, TILE)
        launch(
            covariance_jit.dense_covariance,
            grid,
            BLOCK,
            *launch.describe(kernel, left.dtype),
            left[rows],
            right,
            out[rows],
        )
    return out


def indexed(
    launch: Launcher, kernel: FlatKernel, points: Array, diagonal: Array, index: Array
) -> Array:
    count, width = index.shape
    out = launch.xp.empty((count, width, width), points.dtype)
    grid = count, ceil_div(width, TILE), ceil_div(width, TILE)
    launch(
        covariance_jit.indexed_covariance,
        grid,
        BLOCK,
        *launch.describe(kernel, points.dtype),
        points,
        diagonal,
        index,
        out,
    )
    return out


def _is_fused(kernel: FlatKernel, left: Array, right: Array, vectors: Array) -> bool:
    fits = (
        left.shape[1] <= product_jit.MOST_COLUMNS and vectors.shape[1] <= product_jit.MOST_VECTORS
    )
    return fits and len(kernel.families) == 1 and min(len(left), len(right)) >= FEWEST_FUSED_ROWS


def product(
    launch: Launcher,
    multiprocessors: int,
    kernel: FlatKernel,
    left: Array,
    right: Array,
    vectors: Array,
) -> Array:
    """``k(left, right) @ vectors`` for a few vectors, with no covariance ever stored."""
    (table, columns), count = launch.describe(kernel, left.dtype), vectors.shape[1]
    is_fused = _is_fused(kernel, left, right, vectors)
    owned = product_jit.owned_points(columns, count, left.itemsize)
    bands = ceil_div(len(left), WARP * owned if is_fused else TILE)
    pieces = min(
        ceil_div(_BLOCKS_A_MULTIPROCESSOR * multiprocessors, bands),
        ceil_div(len(right), THREADS),  # No block gets fewer points than this.
    )
    out = launch.xp.empty((pieces, len(left), count), np.float64)
    if is_fused:
        fused = product_jit.fused_product_for(
            int(kernel.families[0]), columns, count, left.itemsize
        )
        launch(fused, (bands, pieces), BLOCK, table, left, right, vectors, out)
    else:
        grid = bands, pieces, ceil_div(count, FUSED_VECTORS)
        launch(covariance_jit.tiled_product, grid, BLOCK, table, columns, left, right, vectors, out)
    return out[0] if pieces == 1 else out.sum(axis=0)


def contraction(
    launch: Launcher, kernel: FlatKernel, points: Array, index: Array, *weights: Array
) -> Array:
    """`Backend.contract_gradient` over one stack, with the gradient in the noise as a last column.

    The ``weights`` are the stack of blocks, and then the left and the right vectors.
    """
    table, columns = launch.describe(kernel, points.dtype)
    count, tiles = len(index), ceil_div(index.shape[1], TILE)
    pieces = launch.xp.empty((count * tiles * tiles, len(table), columns + 3), points.dtype)
    launch(
        gradient_jit.gradient_contraction,
        (count, tiles, tiles),
        BLOCK,
        table,
        columns,
        points,
        index,
        *weights,
        pieces,
    )
    return pieces.sum(axis=0, dtype=np.float64)
