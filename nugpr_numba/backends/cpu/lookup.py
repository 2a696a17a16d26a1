"""Piecewise linear functions of each column of a table, and their gradients. These run on the host.

A cell is given by its *segment* and its *offset* from the start of that segment. The ``tables`` are
(columns, segments, 2, functions): each function's value at the start, and its slope. The first
function is kept for each column, and the others are summed over the columns.
"""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, inlined
from nugpr_numba.backends.cpu.simd import prefetch

_ROWS_AHEAD = 8


@inlined
def _cell(
    tables: np.ndarray, segments: np.ndarray, offsets: np.ndarray, row: int, column: int
) -> tuple[np.uintp, np.uintp, float]:
    """Where a cell's values and slopes begin in the flat tables, and its offset.

    The positions are unsigned, which spares the loops a test for negative indices.
    """
    at, functions = np.uintp(row * len(tables) + column), tables.shape[3]
    start = (column * tables.shape[1] + segments.flat[at]) * 2 * functions
    return np.uintp(start), np.uintp(start + functions), offsets.flat[at]


@inlined
def _fetch_ahead(segments: np.ndarray, offsets: np.ndarray, rows: np.ndarray, at: int) -> None:
    """The rows come from all over the table, so each would otherwise wait for memory."""
    columns = offsets.shape[1]
    first = rows[min(at + _ROWS_AHEAD, len(rows) - 1)] * columns
    prefetch(segments, first)
    for cell in range(first, first + columns + 7, 8):
        prefetch(offsets, cell)


@compiled
def read_tables(
    tables: np.ndarray,
    segments: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    kept: np.ndarray,
    sums: np.ndarray,
) -> None:
    flat = tables.flat
    for at in range(len(rows)):
        _fetch_ahead(segments, offsets, rows, at)
        for column in range(len(tables)):
            value, slope, offset = _cell(tables, segments, offsets, rows[at], column)
            kept[at, column] = flat[value] + flat[slope] * offset
        for function in range(sums.shape[1]):
            total, step = 0.0, np.uintp(function + 1)
            for column in range(len(tables)):
                value, slope, offset = _cell(tables, segments, offsets, rows[at], column)
                total += flat[value + step] + flat[slope + step] * offset
            sums[at, function] += total


@compiled
def add_to_tables(
    tables: np.ndarray,
    segments: np.ndarray,
    offsets: np.ndarray,
    rows: np.ndarray,
    kept: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The transpose of `read_tables`: from slopes in its results to slopes in the tables."""
    flat = tables.flat
    for at in range(len(rows)):
        _fetch_ahead(segments, offsets, rows, at)
        for column in range(len(tables)):
            value, slope, offset = _cell(tables, segments, offsets, rows[at], column)
            flat[value] += kept[at, column]
            flat[slope] += kept[at, column] * offset
        for function in range(sums.shape[1]):
            amount, step = sums[at, function], np.uintp(function + 1)
            for column in range(len(tables)):
                value, slope, offset = _cell(tables, segments, offsets, rows[at], column)
                flat[value + step] += amount
                flat[slope + step] += amount * offset
