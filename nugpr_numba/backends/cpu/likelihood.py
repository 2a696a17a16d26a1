"""The likelihood of small blocks given their earlier rows, and its gradient, one block at a time.

`training.closed_form` makes six passes over all the blocks, which do not fit in the cache. Here a
block is built, factorised and contracted before the next one is touched. With ``W`` the own rows of
the inverse factor, ``b`` the solution on the earlier rows and ``z = b + W^T W y`` that on all of
them, the derivative of a block's energy in its entries is ``W^T W - z z^T + b b^T``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.cpu.blocks import FIRST, SIZE
from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.layout import CpuLayout
from nugpr_numba.backends.cpu.simd import (
    flush_subnormals,
    lanes,
    load,
    restore_subnormals,
    splat,
    store,
    total,
)
from nugpr_numba.backends.cpu.small import (
    MOST_ROWS,
    cholesky,
    fill_upper,
    last_columns,
    new_matrix,
    row_sums,
    shift_of,
    solve_leading,
)
from nugpr_numba.backends.cpu.strips import add_slopes, new_slope_sums, new_strip
from nugpr_numba.backends.interface import Energy
from nugpr_numba.kernels.flat import FlatKernel


@subroutine
def _contract(
    table: np.ndarray,
    near: np.ndarray,
    strip: np.ndarray,
    size: int,
    first_own: int,
    own: np.ndarray,
    solutions: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Add half of a block's slopes to ``sums``, and return the trace of its derivative.

    ``own`` is ``W``, and ``solutions`` holds ``z`` and then ``b``.
    """
    width, stride, shift, trace = lanes(own), own.shape[1], shift_of(own, size), 0.0
    for row in range(0, size, 2):
        column, skipped = shift + row, max(row - first_own, 0)
        top, depth = skipped * stride, size - first_own - skipped
        for band in range(0, column + 2, width):
            one, other = row_sums(own, top + column, 1, stride, own, top + band, depth)
            z, b = load(solutions, band), load(solutions, stride + band)
            one = one - splat(z, solutions[0, column]) * z + splat(z, solutions[1, column]) * b
            other = other - splat(z, solutions[0, column + 1]) * z
            store(weights, band, one)
            store(weights, stride + band, other + splat(z, solutions[1, column + 1]) * b)
        for line in range(2):
            end, amounts = column + line + 1, weights[line]
            trace += amounts[end - 1]
            amounts[end - 1] *= 0.5  # The caller doubles the sum, but the diagonal counts once.
            store(amounts, end, splat(amounts, 0.0))
            add_slopes(table, near[end - 1], strip, end, amounts, False, parts, sums)
    return trace


@compiled
def _add_blocks(
    table: np.ndarray,
    points: np.ndarray,
    diagonal: np.ndarray,
    y: np.ndarray,
    pieces: np.ndarray,
    counted: np.ndarray,
    rows: np.ndarray,
    strips: tuple[np.ndarray, ...],
    matrices: tuple[np.ndarray, ...],
    slope_sums: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """Add the energy, its slope in the noise and half of its other slopes to ``out``."""
    (near, strip), (parts, sums), saved = strips, slope_sums, flush_subnormals()
    factor, inverse, own, solutions, weights, vectors = matrices
    scales, width = vectors[0], lanes(strip)
    for piece in pieces:
        extra, first = piece[SIZE] % 2, piece[FIRST]
        size = first_own = piece[SIZE] + extra
        shift, rows[0] = shift_of(factor, size), -1
        for slot in range(extra, size):
            rows[slot] = first + slot - extra
            first_own -= counted[rows[slot]]
        fill_upper(table, points, diagonal, rows[:size], near, strip, factor)
        if not cholesky(factor, 0, size, scales):
            out[0] = math.nan
            break
        last_columns(factor, size, size - first_own, scales, inverse)

        for column in range(solutions.shape[1]):
            vectors[1, column] = 0.0
        for slot in range(extra, size):
            vectors[1, shift + slot] = y[rows[slot]]
        solve_leading(factor, size, first_own, scales, vectors[1], solutions[1])
        for band in range(0, shift + size, width):
            store(solutions, band, load(solutions[1], band))
        for slot in range(first_own, size):
            line, dot = own[slot - first_own], splat(own, 0.0)
            for band in range(0, shift + size, width):
                store(line, band, splat(own, 0.0))
            for other in range(slot + 1):
                line[np.uintp(shift + other)] = inverse[np.uintp(other), np.uintp(shift + slot)]
            for band in range(0, shift + slot + 1, width):
                dot = dot + load(line, band) * load(vectors[1], band)
            whitened = total(dot)
            out[0] += np.float64(whitened) ** 2 - 2.0 * math.log(np.float64(scales[slot]))
            for band in range(0, shift + slot + 1, width):
                store(
                    solutions, band, load(solutions, band) + splat(own, whitened) * load(line, band)
                )

        operands = size, first_own, own, solutions, weights, parts, sums
        out[1] += _contract(table, near, strip, *operands)
        for entry in range(len(out) - 2):
            out[2 + entry] += total(load(sums, entry * width))
            store(sums, entry * width, splat(sums, 0.0))
    restore_subnormals(saved)


def can_fuse(layout: CpuLayout, y: np.ndarray, counted: np.ndarray | None) -> bool:
    """Whether these are several small, independent blocks, each ending in its counted rows."""
    if counted is None or y.shape[1] > 1 or len(layout.sizes) < 2:
        return False
    last_counted = np.flatnonzero(counted[:-1] & ~counted[1:]) + 1
    return bool(layout.sizes.max() <= MOST_ROWS and np.isin(last_counted, layout.offsets).all())


@dataclass(frozen=True, eq=False)
class BlockLikelihood:
    """The `FusedLikelihood` of rows for which `can_fuse` holds."""

    run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
    layout: CpuLayout
    X: np.ndarray
    y: np.ndarray
    known_noise: np.ndarray
    counted: np.ndarray

    def __call__(
        self,
        kernel: FlatKernel,
        centre: np.ndarray,
        shared_noise: float,
        dtype: DTypeLike,
        coupling: np.ndarray | None,
    ) -> Energy | None:
        points = np.ascontiguousarray(kernel.embed(self.X, centre), dtype)
        diagonal, y = (self.known_noise + shared_noise).astype(dtype), self.y[:, 0].astype(dtype)
        size, (factors, columns) = int(self.layout.sizes.max()), kernel.weights.shape

        def add(pieces: np.ndarray) -> np.ndarray:
            out, rows = np.zeros(2 + factors * (columns + 2)), np.empty(size + 1, np.int32)
            strips = new_strip(points, size), new_strip(points, size)
            # A row has room for one vector past its end, which `_contract` clears.
            heights = (size, size, size, 2, 2, 2)
            matrices = tuple(new_matrix(each, size + 1, y.dtype, 1) for each in heights)
            scratch = rows, strips, matrices, new_slope_sums(kernel, y.dtype)
            _add_blocks(kernel.table, points, diagonal, y, pieces, self.counted, *scratch, out)
            return out

        totals = np.sum(self.run(add, self.layout.block_tasks(self.layout.sizes + 200.0)), axis=0)
        if not np.isfinite(totals).all():
            return None
        return Energy(totals[0], 2.0 * totals[2:].reshape(factors, -1), totals[1], None)
