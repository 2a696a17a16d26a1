"""Compiled loops over many small, overlapping sets of rows."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.simd import MAX_LANES, flush_subnormals, lanes, restore_subnormals
from nugpr_numba.backends.cpu.small import (
    cholesky,
    fill_upper,
    last_column,
    last_columns,
    new_matrix,
    shift_of,
    subtract_gram,
)
from nugpr_numba.backends.cpu.strips import new_strip
from nugpr_numba.backends.threads import Spares

# Sets of a map's near points have most of their rows in common. Up to this many sets' worth of
# distinct rows then get one covariance, from which each set picks its own.
_POOLED_WIDTHS = 3


@subroutine
def _fill(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    rows: np.ndarray,
    strips: tuple[np.ndarray, ...],
    matrix: np.ndarray,
) -> None:
    """Write the transposed features of these rows and, below them, their covariance."""
    (points, diagonal, features), shift = operands, shift_of(matrix, len(rows))
    fill_upper(table, points, diagonal, rows, strips[0], strips[1], matrix[features.shape[1] :])
    for slot in range(len(rows)):
        source, at, is_row = features[max(rows[slot], 0)], shift + slot, rows[slot] >= 0
        for column in range(len(source)):
            matrix[np.uintp(column), np.uintp(at)] = source[column] if is_row else 0


@subroutine
def _pool(index: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> tuple[int, int]:
    """List the distinct rows of as many first sets as fit in ``rows``, and count sets and rows.

    The list begins with padding. ``slots`` gets each listed row's slot, and is stale elsewhere.
    """
    rows[0], count = -1, 1
    for batch in range(len(index)):
        before = count
        for row in index[batch]:
            if row >= 0 and not (slots[row] < count and rows[slots[row]] == row):
                if count == len(rows):
                    return batch, before
                rows[count], slots[row] = row, count
                count += 1
    return len(index), count


@subroutine
def _pick(
    pooled: np.ndarray,
    count: int,
    slots: np.ndarray,
    rows: np.ndarray,
    coords: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Copy these rows' covariance, as `cholesky` reads it, from that of ``count`` pooled rows."""
    shift, pooled_shift = shift_of(matrix, len(rows)), np.uintp(shift_of(pooled, count))
    for column in range(shift + len(rows)):
        is_row = column >= shift and rows[column - shift] >= 0
        coords[column] = slots[rows[column - shift]] if is_row else 0
    for slot in range(len(rows)):
        own, line = shift + slot, matrix[slot]
        source, first = np.uintp(coords[own]), own - own % lanes(matrix)
        for column in range(np.uintp(first), np.uintp(shift + len(rows))):
            other = np.uintp(coords[column])
            line[column] = pooled[min(source, other), pooled_shift + max(source, other)]
        if rows[slot] < 0:
            for column in range(first, shift + len(rows)):
                line[column] = column == own


@subroutine
def _write_tail(
    factor: np.ndarray, size: int, scales: np.ndarray, inverse: np.ndarray, out: np.ndarray
) -> None:
    (tail, width), shift = out.shape, shift_of(factor, size)
    if tail == 1:
        last_column(factor, size, scales, inverse[0])
        for slot in range(width):
            out[0, slot] = inverse[0, shift + size - width + slot]
        return
    last_columns(factor, size, tail, scales, inverse)
    for line in range(tail):
        own = shift + size - tail + line
        for slot in range(width - tail + line + 1):
            out[line, slot] = inverse[np.uintp(size - width + slot), np.uintp(own)]
        for slot in range(width - tail + line + 1, width):
            out[line, np.uintp(slot)] = 0.0


@compiled
def _factorise(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    index: np.ndarray,
    strips: tuple[np.ndarray, ...],
    matrices: tuple[np.ndarray, ...],
    pool: tuple[np.ndarray, ...],
    factors: np.ndarray,
    failed: np.ndarray,
) -> None:
    (matrix, pooled, inverse, vectors), (rows, slots, coords) = matrices, pool
    size, rank, scales = index.shape[1], operands[2].shape[1], vectors[0]
    first, saved = 0, flush_subnormals()
    while first < len(index):
        sets, count = _pool(index[first:], rows[:-1], slots)
        rows[count] = -1
        count += count % 2
        is_pooled = len(pooled) > 0 and 1.3 * count**2 < sets * size**2  # Picking has a cost too.
        if is_pooled:
            _fill(table, operands, rows[:count], strips, pooled)
            subtract_gram(pooled, rank, count)
        for batch in range(first, first + sets):
            if is_pooled:
                _pick(pooled[rank:], count, slots, index[batch], coords, matrix[rank:])
            else:
                _fill(table, operands, index[batch], strips, matrix)
            skipped = rank * is_pooled
            failed[batch] = not cholesky(matrix[skipped:], rank - skipped, size, scales)
            _write_tail(matrix[rank:], size, scales, inverse, factors[batch])
        first += sets
    restore_subnormals(saved)


def factorise(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    index: np.ndarray,
    spares: Spares,
    factors: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Fill ``factors`` and ``failed``, as `Backend.vecchia_factors` says.

    ``operands`` are the points, the diagonal and the features.
    """
    (points, _, features), tail = operands, factors.shape[1]
    extra, rank = index.shape[1] % 2, features.shape[1]
    size = extra + index.shape[1]
    padded = np.full((len(index), size), -1, np.int32)
    padded[:, extra:] = index

    def make() -> tuple[tuple[np.ndarray, ...], ...]:
        most = size * (_POOLED_WIDTHS if tail == 1 else 1) + 2
        strips = new_strip(points, most), new_strip(points, most)
        pooled_rows, inverse_rows = (rank + most, 1) if tail == 1 else (0, size)
        shapes = (rank + size, size), (pooled_rows, most), (inverse_rows, size), (1, size)
        matrices = tuple(new_matrix(*shape, points.dtype) for shape in shapes)
        pool = tuple(np.zeros(count, np.int32) for count in (most, len(points), size + MAX_LANES))
        return strips, matrices, pool

    with spares.borrowed(make) as scratch:
        _factorise(table, operands, padded, *scratch, factors, failed)


@compiled
def gather_product(
    factors: np.ndarray, index: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    for batch in range(len(index)):
        for slot in range(index.shape[1]):
            if index[batch, slot] >= 0:
                source = vectors[index[batch, slot]]
                for row in range(factors.shape[1]):
                    weight, target = factors[batch, row, slot], out[batch, row]
                    for column in range(len(source)):
                        target[column] += weight * source[column]


@compiled
def scatter_rows(index: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for batch in range(len(index)):
        for slot in range(index.shape[1]):
            if index[batch, slot] >= 0:
                for column in range(out.shape[1]):
                    out[index[batch, slot], column] += values[batch, slot, column]
