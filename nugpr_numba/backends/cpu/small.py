"""Cholesky factors of up to a few hundred rows, and their inverses.

LAPACK reaches a tenth to a third of the processor's rate at these sizes, since it spends its time
on repacking and on narrow panels. Here both are one loop, `row_sums`, which keeps two rows of a
band of columns in registers. A *band* is as wide as a SIMD vector.

The matrices are scratch arrays from `new_matrix`, with an even number of rows. A matrix ends on the
edge of a band, so its column ``j`` is column ``shift + j`` of the array. Only the first band is
then ragged, and that one has the fewest rows. A factor is the upper ``R`` with ``R^T R = A``.
"""

import math

import numpy as np

from nugpr_numba.backends.cpu.compiler import inlined, subroutine
from nugpr_numba.backends.cpu.simd import MAX_LANES, lanes, load, splat, store, total
from nugpr_numba.backends.cpu.strips import aligned, fill_row, pack
from nugpr_numba.backends.formulas import Real

MOST_ROWS = 512  # LAPACK is as fast beyond this.
_RUN = 96  # So many rows of a band stay in the L1 cache while they are applied to all the others.


def new_matrix(rows: int, columns: int, dtype: np.dtype, spare_bands: int = 0) -> np.ndarray:
    # An odd number of cache lines a row keeps a column from landing in one cache set.
    padded = (-(-columns // MAX_LANES) + spare_bands) * MAX_LANES + 64 // dtype.itemsize
    return aligned((rows + rows % 2, padded), dtype)


@inlined
def row_sums(
    left: np.ndarray, at: int, beside: int, step: int, right: np.ndarray, start: int, depth: int
) -> tuple[Real, Real]:
    """Return two weighted sums of ``depth`` vectors of ``right``, which lie one below the other.

    The weights begin at elements ``at`` and ``at + beside`` of ``left``, and are ``step`` apart.
    """
    one, other = splat(right, 0.0), splat(right, 0.0)
    for _ in range(depth):
        row = load(right, start)
        one = one + splat(right, left.flat[np.uintp(at)]) * row
        other = other + splat(right, left.flat[np.uintp(at + beside)]) * row
        at, start = at + step, start + right.shape[1]
    return one, other


@inlined
def shift_of(matrix: np.ndarray, size: int) -> int:
    return -size % lanes(matrix)


@subroutine
def gather_points(
    points: np.ndarray, rows: np.ndarray, near: np.ndarray, strip: np.ndarray
) -> None:
    """Put these rows' points, shifted as the columns of a matrix are, in ``near`` and ``strip``."""
    shift = shift_of(strip, len(rows))
    for slot in range(shift + len(rows)):
        source = points[max(rows[max(slot - shift, 0)], 0)]
        for column in range(len(source)):
            near[slot, column] = source[column]
    pack(near, 0, shift + len(rows), strip)


@subroutine
def fill_upper(
    table: np.ndarray,
    points: np.ndarray,
    diagonal: np.ndarray,
    rows: np.ndarray,
    near: np.ndarray,
    strip: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Write the covariance of these rows as `cholesky` reads it. A row of -1 is independent.

    Their points are left as by `gather_points`.
    """
    size, shift = len(rows), shift_of(matrix, len(rows))
    gather_points(points, rows, near, strip)
    for slot in range(size):
        own = shift + slot
        first = own - own % lanes(strip)
        fill_row(table, near[own], strip[first:], shift + size - first, matrix[slot, first:])
        matrix[slot, own] += diagonal[max(rows[slot], 0)]
    for slot in range(size):
        if rows[slot] < 0:
            for other in range(size):
                matrix[other, shift + slot] = matrix[slot, shift + other] = other == slot


@subroutine
def subtract_gram(matrix: np.ndarray, rank: int, size: int) -> None:
    """Replace ``A`` by ``A - F^T F``, both laid out as for `cholesky`."""
    width, stride, shift = lanes(matrix), matrix.shape[1], shift_of(matrix, size)
    for band in range(0, shift + size, width):
        for row in range(0, band + width - shift, 2):
            one, other = row_sums(matrix, shift + row, 1, stride, matrix, band, rank)
            at = (rank + row) * stride + band
            store(matrix, at, load(matrix, at) - one)
            store(matrix, at + stride, load(matrix, at + stride) - other)


@subroutine
def cholesky(matrix: np.ndarray, rank: int, size: int, scales: np.ndarray) -> bool:
    """Factorise ``A - F^T F`` in place, and return whether it is positive definite.

    ``F`` is the first ``rank`` rows, and ``A`` the ``size`` rows after them. Of ``A``, each band of
    columns is read down to the end of its diagonal tile. ``scales`` gets one over each pivot.
    """
    width, stride, shift = lanes(matrix), matrix.shape[1], shift_of(matrix, size)
    for band in range(0, shift + size, width):
        end = rank + band + width - shift
        for run in range(-(rank % 2), end, _RUN):
            low, high = max(run, 0), run + _RUN
            for top in range(max(low, rank), end, 2):
                row, column, at = top - rank, shift + top - rank, top * stride + band
                start, depth = low * stride, min(top, high) - low
                one, other = row_sums(
                    matrix, start + column, 1, stride, matrix, start + band, depth
                )
                one, other = load(matrix, at) - one, load(matrix, at + stride) - other
                if top >= high or column >= band:
                    store(matrix, at, one)
                    store(matrix, at + stride, other)
                if top >= high:  # These rows have later runs still to take off.
                    continue
                if column >= band:
                    first, link = matrix[top, column], matrix[top, column + 1]
                    second = matrix[top + 1, column + 1] - link * (link / first)
                    if not (0 < first < math.inf and 0 < second < math.inf):
                        return False
                    scales[row], scales[row + 1] = 1 / math.sqrt(first), 1 / math.sqrt(second)
                one = one * splat(one, scales[row])
                store(matrix, at, one)
                other = other - splat(one, matrix[top, column + 1]) * one
                store(matrix, at + stride, other * splat(one, scales[row + 1]))
    return True


@subroutine
def last_column(factor: np.ndarray, size: int, scales: np.ndarray, out: np.ndarray) -> None:
    """Write the last column of ``R^-1`` to the vector ``out``, shifted as a row of ``R`` is."""
    width, shift = lanes(factor), shift_of(factor, size)
    for band in range(0, shift + size, width):
        store(out, band, splat(out, 0.0))
    out[shift + size - 1] = scales[size - 1]
    for row in range(size - 2, -1, -1):
        dot = splat(out, 0.0)
        for band in range((shift + row) // width * width, shift + size, width):
            dot = dot + load(factor, row * factor.shape[1] + band) * load(out, band)
        out[shift + row] = -scales[row] * total(dot)


@subroutine
def last_columns(
    factor: np.ndarray, size: int, count: int, scales: np.ndarray, out: np.ndarray
) -> None:
    """Write the last ``count`` columns of ``R^-1`` to the matrix ``out``, in their own places.

    Each band of columns is written down to the end of its diagonal tile.
    """
    width, stride, shift = lanes(factor), factor.shape[1], shift_of(factor, size)
    for band in range((shift + size - count) // width * width, shift + size, width):
        end = band + width - shift
        for high in range(end, 0, -_RUN):
            low = max(high - _RUN, 0)
            for row in range(high - 2, -1, -2):
                column, at, first = shift + row, row * stride + band, max(row + 2, low)
                weights, below = row * stride + shift + first, first * stride + band
                one, other = row_sums(factor, weights, stride, 1, out, below, high - first)
                if high < end:
                    one, other = one + load(out, at), other + load(out, at + stride)
                if row < low:  # These rows have earlier runs still to add.
                    store(out, at, one)
                    store(out, at + stride, other)
                    continue
                one, other = one * splat(one, -scales[row]), other * splat(one, -scales[row + 1])
                if column >= band:
                    store(out, at, one)
                    store(out, at + stride, other)
                    out[row, column], out[row + 1, column + 1] = scales[row], scales[row + 1]
                    one, other = load(out, at), load(out, at + stride)
                store(out, at + stride, other)
                store(out, at, one - splat(one, scales[row] * factor[row, column + 1]) * other)


@subroutine
def solve_leading(
    factor: np.ndarray, size: int, count: int, scales: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """Solve ``A x = y`` on the first ``count`` rows and columns, and set the rest of x to zero.

    ``y`` and ``out`` are shifted vectors, and ``out`` has room for a band past its end.
    """
    width, shift = lanes(factor), shift_of(factor, size)
    for band in range(0, shift + count, width):
        store(out, band, load(y, band))
    # A row of the factor holds round-off left of its diagonal, so both loops start right of it.
    for row in range(count):
        out[shift + row] *= scales[row]
        amount = splat(out, out[shift + row])
        for start in range(shift + row + 1, shift + count, width):
            store(out, start, load(out, start) - amount * load(factor[row], start))
    for column in range(shift + count, len(out)):
        out[column] = 0.0
    for row in range(count - 1, -1, -1):
        dot = splat(out, 0.0)
        for start in range(shift + row + 1, shift + count, width):
            dot = dot + load(out, start) * load(factor[row], start)
        out[shift + row] = scales[row] * (out[shift + row] - total(dot))
