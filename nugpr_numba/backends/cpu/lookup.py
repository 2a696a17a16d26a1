"""Functions of each column of a table, and their gradients. These run on the host.

A number is given by its *segment* and its *offset* from the start of that segment. The ``lines``
are (columns, segments, 2, functions): each function's value at the start, and its gradient. The
first function is kept for each column. The others are summed over the columns, and level off at an
offset of one *span*. A category has a row of ``vectors``, which is kept, and one of ``effects``,
which is summed.

Each function here does a whole stage. Threads that fraction many short NumPy calls spend more time
handing each other the GIL than computing.
"""

import math

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, inlined
from nugpr_numba.backends.cpu.simd import prefetch

Arrays = tuple[np.ndarray, ...]
_ROWS_AHEAD = 8


@inlined
def _cell(
    lines: np.ndarray, cells: Arrays, row: int, column: int
) -> tuple[np.uintp, np.uintp, float]:
    """Where a number's values and gradients begin in the flat lines, and its offset.

    The positions are unsigned, which spares the loops a test for negative indices.
    """
    at, functions = np.uintp(row * len(lines) + column), lines.shape[3]
    start = (column * lines.shape[1] + cells[0].flat[at]) * 2 * functions
    return np.uintp(start), np.uintp(start + functions), cells[1].flat[at]


@inlined
def _fetch_ahead(cells: Arrays, rows: np.ndarray, at: int) -> None:
    """The rows come from all over the table, so each would otherwise wait for memory."""
    segments, offsets, codes = cells
    row, columns = rows[np.uintp(min(at + _ROWS_AHEAD, len(rows) - 1))], offsets.shape[1]
    prefetch(segments, row * columns)
    prefetch(codes, row * codes.shape[1])
    for line in range((columns + 14) >> 3):
        prefetch(offsets, row * columns + 8 * line)


@compiled
def read_tables(
    tables: Arrays,
    spans: np.ndarray,
    level_starts: np.ndarray,
    cells: Arrays,
    rows: np.ndarray,
    kept: np.ndarray,
    sums: np.ndarray,
) -> None:
    """``tables`` are the lines, vectors and effects, and ``cells`` the segments, offsets, codes."""
    (lines, vectors, effects), codes = tables, cells[2]
    flat, functions = lines.flat, sums.shape[1]
    for at in range(len(rows)):
        _fetch_ahead(cells, rows, at)
        row, own_kept, own_sums = rows[at], kept[at], sums[at]
        for function in range(0, functions, 2):
            # Two sums share a pass, which serves the usual trend and noise in one.
            partner = min(function + 1, functions - 1)
            one, other, total, other_total = np.uintp(function + 1), np.uintp(partner + 1), 0.0, 0.0
            for column in range(len(lines)):
                value, slope, offset = _cell(lines, cells, row, column)
                own_kept[column] = flat[value] + flat[slope] * offset
                offset = min(max(offset, -spans[column]), spans[column])
                total += flat[value + one] + flat[slope + one] * offset
                other_total += flat[value + other] + flat[slope + other] * offset
            own_sums[function], own_sums[partner] = total, other_total
        for column in range(len(level_starts)):
            level = np.uintp(level_starts[column] + codes[np.uintp(row), column])
            for entry in range(vectors.shape[1]):
                own_kept[np.uintp(len(lines) + column * vectors.shape[1] + entry)] = vectors[
                    level, entry
                ]
            for function in range(functions):
                own_sums[function] += effects[level, function]


@compiled
def add_to_tables(
    tables: Arrays,
    spans: np.ndarray,
    level_starts: np.ndarray,
    cells: Arrays,
    rows: np.ndarray,
    kept: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The transpose of `read_tables`: from gradients in its results to gradients in the tables."""
    (lines, vectors, effects), codes = tables, cells[2]
    flat, functions = lines.flat, sums.shape[1]
    for at in range(len(rows)):
        _fetch_ahead(cells, rows, at)
        row, own_kept, own_sums = rows[at], kept[at], sums[at]
        for column in range(len(lines)):
            value, slope, offset = _cell(lines, cells, row, column)
            flat[value] += own_kept[column]
            flat[slope] += own_kept[column] * offset
        for function in range(functions):
            amount, step = own_sums[function], np.uintp(function + 1)
            for column in range(len(lines)):
                value, slope, offset = _cell(lines, cells, row, column)
                flat[value + step] += amount
                flat[slope + step] += amount * min(max(offset, -spans[column]), spans[column])
        for column in range(len(level_starts)):
            level = np.uintp(level_starts[column] + codes[np.uintp(row), column])
            for entry in range(vectors.shape[1]):
                vectors[level, entry] += own_kept[
                    np.uintp(len(lines) + column * vectors.shape[1] + entry)
                ]
            for function in range(functions):
                effects[level, function] += own_sums[function]


@compiled
def finish_sums(
    sums: np.ndarray, bias: np.ndarray, reach: float, trend: np.ndarray, noise: np.ndarray
) -> None:
    """Add the bias. The last sum is a log noise, which a tanh first squashes to within ``reach``.

    That sum is replaced by the gradient of the squashing.
    """
    last = len(bias) - 1
    for at in range(len(sums)):
        for function in range(last):
            trend[at, function] = bias[function] + sums[at, function]
        squashed = 2.0 / (1.0 + math.exp(-2.0 / reach * sums[at, last])) - 1.0
        noise[at], sums[at, last] = math.exp(bias[last] + reach * squashed), 1.0 - squashed**2


@compiled
def unfinish_sums(
    squashing_derivatives: np.ndarray, gradients: np.ndarray, grad_bias: np.ndarray
) -> None:
    """In place, from gradients in the trend and the log noise to those in the sums and the bias."""
    for function in range(len(grad_bias)):
        total = 0.0
        for at in range(len(gradients)):
            total += gradients[at, function]
        grad_bias[function] = total
    for at in range(len(gradients)):
        gradients[at, len(grad_bias) - 1] *= squashing_derivatives[at]
