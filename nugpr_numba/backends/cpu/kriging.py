"""Predicting one row from a few neighbours, many times over, and the gradient of a loss of that.

The matrices are too small for LAPACK to be quick. So each SIMD lane takes a neighbourhood of its
own, and a whole group of them is factorised by the plain textbook loops, with no shuffles.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, inlined, subroutine
from nugpr_numba.backends.cpu.elementary import evaluate, sqrt
from nugpr_numba.backends.cpu.neighbourhoods import scatter_rows
from nugpr_numba.backends.cpu.simd import MAX_LANES, lanes, load, splat, store
from nugpr_numba.backends.cpu.strips import aligned
from nugpr_numba.backends.neighbourhood_loss import NeighbourhoodLoss, Score
from nugpr_numba.kernels.flat import FAMILY, SCALE, SHAPE, FlatKernel
from nugpr_numba.kernels.formulas import Real
from nugpr_numba.runtime.slicing import fixed_spans

_SETS_A_TASK = 128
_MOST_LANES = MAX_LANES // 2  # Of float64


@subroutine
def _gather(rows: np.ndarray, index: np.ndarray, first: int, packed: np.ndarray) -> None:
    """Put the rows of a group of sets side by side. Lanes past the last set repeat it."""
    width, columns = lanes(packed), rows.shape[1]
    for position in range(index.shape[1] * width):
        slot, lane = position // width, position % width
        source = rows[index[min(first + lane, len(index) - 1), slot]]
        for column in range(columns):
            packed[np.uintp((slot * columns + column) * width + lane)] = source[column]


@subroutine
def _unpack(packed: np.ndarray, first: int, out: np.ndarray) -> None:
    """The reverse of `_gather`, into the rows of a 2-D array that has one for each set."""
    width = lanes(packed)
    for lane in range(min(width, len(out) - first)):
        target = out[first + lane]
        for entry in range(len(target)):
            target[entry] = packed[np.uintp(entry * width + lane)]


@inlined
def _term(
    table: np.ndarray, term: int, columns: int, points: np.ndarray, one: int, other: int
) -> tuple[Real, Real]:
    """A term of the kernel between two packed points, and its slope in their squared distance."""
    width, q = lanes(points), splat(points, 0.0)
    for column in range(term * columns, (term + 1) * columns):
        gap = load(points, one + column * width) - load(points, other + column * width)
        q = q + gap * gap
    value, slope, _ = evaluate(int(table[term, FAMILY]), q, splat(q, table[term, SHAPE]))
    scale = splat(q, table[term, SCALE])
    return scale * value, scale * slope


@inlined
def _less_dot(value: Real, matrix: np.ndarray, one: int, other: int, count: int) -> Real:
    width = lanes(matrix)
    for at in range(0, count * width, width):
        value = value - load(matrix, one + at) * load(matrix, other + at)
    return value


@compiled
def solve_sets(
    table: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    packed: np.ndarray,
    packed_values: np.ndarray,
    matrix: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Solve each set's neighbours' covariance for the last row's covariances, and for each output.

    The first column of ``values`` is the diagonal. A row of ``solved`` gets 1 + outputs solutions.
    Each has a spare last entry, which gets its dot product with the last row's covariances.
    """
    width, slots, sides = lanes(matrix), index.shape[1], values.shape[1]
    last, point_step, row_step = slots - 1, points.shape[1] * width, slots * width
    columns = points.shape[1] // len(table)
    for first in range(0, len(index), width):
        _gather(points, index, first, packed)
        _gather(values, index, first, packed_values)

        # Cholesky, row by row. The outputs ride along as rows after the last, which solves them.
        # The diagonal holds reciprocals, so that no later step divides.
        for row in range(last + sides):
            for slot in range(min(row + 1, last)):
                if row > last:
                    entry = load(packed_values, (slot * sides + row - last) * width)
                else:
                    entry = splat(matrix, 0.0)
                    for term in range(len(table)):
                        one, other = row * point_step, slot * point_step
                        entry = entry + _term(table, term, columns, packed, one, other)[0]
                entry = _less_dot(entry, matrix, row * row_step, slot * row_step, slot)
                if slot == row:
                    entry = splat(entry, 1.0) / sqrt(
                        entry + load(packed_values, row * sides * width)
                    )
                else:
                    entry = entry * load(matrix, slot * (row_step + width))
                store(matrix, row * row_step + slot * width, entry)

        for row in range(last, last + sides):
            dot = -_less_dot(splat(matrix, 0.0), matrix, row * row_step, last * row_step, last)
            store(matrix, row * row_step + last * width, dot)
        for row in range(last, last + sides):
            for slot in range(last - 1, -1, -1):
                at = row * row_step + slot * width
                entry = load(matrix, at) * load(matrix, slot * (row_step + width))
                store(matrix, at, entry)
                for earlier in range(0, slot * width, width):
                    at = row * row_step + earlier
                    store(
                        matrix,
                        at,
                        load(matrix, at) - entry * load(matrix, slot * row_step + earlier),
                    )
        _unpack(matrix[last * row_step :], first, solved)


@compiled
def contract_sets(
    table: np.ndarray,
    points: np.ndarray,
    index: np.ndarray,
    sides: np.ndarray,
    own_index: np.ndarray,
    packed: np.ndarray,
    packed_sides: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """The derivatives of ``left^T k(points, points) right`` in each set, bar the diagonal's.

    ``sides`` has a row of (left, right) for each slot of each set, and ``own_index`` counts those.
    A row of ``out`` gets the derivatives in the set's points, and then those in each log scale.
    """
    width, slots = lanes(sums), index.shape[1]
    point_step, columns = points.shape[1] * width, points.shape[1] // len(table)
    for first in range(0, len(index), width):
        _gather(points, index, first, packed)
        _gather(sides, own_index, first, packed_sides)
        for entry in range(out.shape[1]):
            store(sums, entry * width, splat(sums, 0.0))
        for row in range(slots):
            for slot in range(row):
                a, b = 2 * row * width, 2 * slot * width
                weight = load(packed_sides, a) * load(packed_sides, b + width)
                weight = weight + load(packed_sides, b) * load(packed_sides, a + width)
                one, other = row * point_step, slot * point_step
                for term in range(len(table)):
                    value, slope = _term(table, term, columns, packed, one, other)
                    at = slots * point_step + term * width
                    store(sums, at, load(sums, at) + weight * value)
                    pull = (weight + weight) * slope
                    for at in range(term * columns * width, (term + 1) * columns * width, width):
                        force = pull * (load(packed, one + at) - load(packed, other + at))
                        store(sums, one + at, load(sums, one + at) + force)
                        store(sums, other + at, load(sums, other + at) - force)
        _unpack(sums, first, out)


def _buffers(*sizes: int) -> list[np.ndarray]:
    return [aligned((size * _MOST_LANES,), np.dtype(np.float64)) for size in sizes]


def neighbourhood_loss(
    run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]],
    kernel: FlatKernel,
    points: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    score: Score | None,
) -> NeighbourhoodLoss:
    """See `Backend.neighbourhood_loss`. ``run`` maps a function over tasks, on threads."""
    (batch, slots), sides, entries = index.shape, 1 + values.shape[1], points.shape[1]
    stacked, tasks = np.column_stack([diagonal, values]), fixed_spans(batch, _SETS_A_TASK)
    solved = np.empty((batch, sides * slots))

    def solve(sets: slice) -> None:
        buffers = _buffers(slots * entries, slots * sides, (slots + sides) * slots)
        solve_sets(kernel.table, points, stacked, index[sets], *buffers, solved[sets])

    def contract(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.stack([left, right], axis=-1).reshape(-1, 2)
        own_index = np.arange(index.size, dtype=np.int32).reshape(index.shape)

        def differentiate(sets: slice) -> np.ndarray:
            out = np.empty((len(index[sets]), slots * entries + len(kernel.scales)))
            buffers = _buffers(slots * entries, 2 * slots, out.shape[1])
            contract_sets(kernel.table, points, index[sets], pairs, own_index[sets], *buffers, out)
            return out

        of_points, of_scales = np.zeros(points.shape), np.zeros(len(kernel.scales))
        for sets, out in zip(tasks, run(differentiate, tasks), strict=True):
            by_slot = np.ascontiguousarray(out[:, : slots * entries]).reshape(-1, slots, entries)
            scatter_rows(index[sets], by_slot, of_points)
            of_scales += out[:, slots * entries :].sum(axis=0)
        return of_points, of_scales

    run(solve, tasks)
    solutions = solved.reshape(batch, sides, slots)
    return NeighbourhoodLoss.of(kernel, len(points), index, solutions, score, contract)
