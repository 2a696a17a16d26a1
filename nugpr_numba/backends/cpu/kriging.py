"""Predicting one row from a few neighbours, many times over, and the gradient of a loss of that.

The matrices are too small for LAPACK to be quick. So each SIMD lane takes a neighbourhood of its
own, and a whole group of them is factorised by the plain textbook loops, with no shuffles.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.cpu.compiler import compiled, inlined, subroutine
from nugpr_numba.backends.cpu.elementary import evaluate, sqrt
from nugpr_numba.backends.cpu.simd import (
    MAX_LANES,
    flush_subnormals,
    lanes,
    load,
    restore_subnormals,
    splat,
    store,
)
from nugpr_numba.backends.cpu.strips import aligned
from nugpr_numba.backends.flat_kernel import FAMILY, SCALE, SHAPE, FlatKernel
from nugpr_numba.backends.formulas import Real
from nugpr_numba.backends.vecchia_loss import SETS_A_TASK, Score, VecchiaLoss


@subroutine
def _gather(rows: np.ndarray, index: np.ndarray, first: int, packed: np.ndarray) -> None:
    """Put the rows of a group of sets side by side. Lanes past the last set repeat it.

    Each column is packed whole, slot after slot, so that a loop over its slots stays in the cache.
    """
    width, step = lanes(packed), index.shape[1] * lanes(packed)
    for position in range(step):
        source = rows[index[min(first + position % width, len(index) - 1), position // width]]
        for column in range(len(source)):
            packed[np.uintp(column * step + position)] = source[column]


@subroutine
def _scatter(packed: np.ndarray, index: np.ndarray, first: int, rows: np.ndarray) -> None:
    """The transpose of `_gather`. It leaves out the lanes past the last set."""
    width, step = lanes(packed), index.shape[1] * lanes(packed)
    for position in range(step):
        if first + position % width < len(index):
            target = rows[index[first + position % width, position // width]]
            for column in range(len(target)):
                target[column] += packed[np.uintp(column * step + position)]


@subroutine
def _pack(sides: np.ndarray, first: int, packed: np.ndarray) -> None:
    """Like `_gather`, for an array of (sets, slots, columns)."""
    width, (count, slots, columns) = lanes(packed), sides.shape
    for position in range(slots * width):
        source = sides[min(first + position % width, count - 1), position // width]
        for column in range(columns):
            packed[np.uintp(column * slots * width + position)] = source[column]


@subroutine
def _unpack(packed: np.ndarray, first: int, out: np.ndarray) -> None:
    """Copy each lane into its own row of a 2-D array that has one for each set."""
    width = lanes(packed)
    for lane in range(min(width, len(out) - first)):
        target = out[first + lane]
        for entry in range(len(target)):
            target[entry] = packed[np.uintp(entry * width + lane)]


@subroutine
def _measure(
    squared_weights: np.ndarray, packed: np.ndarray, step: int, one: int, end: int, out: np.ndarray
) -> None:
    """Write each term's squared distances from one packed row to those before ``end``.

    Two terms at a time share their gaps. A term has ``step`` entries of ``out``.
    """
    for term in range(0, len(squared_weights), 2):
        partner = min(term + 1, len(squared_weights) - 1)
        weights, partner_weights = squared_weights[term], squared_weights[partner]
        for other in range(0, end, lanes(packed)):
            q = partner_q = splat(packed, 0.0)
            for column in range(len(weights)):
                gap = load(packed, column * step + one) - load(packed, column * step + other)
                q = q + gap * gap * splat(q, weights[column])
                partner_q = partner_q + gap * gap * splat(q, partner_weights[column])
            store(out, term * step + other, q)
            store(out, partner * step + other, partner_q)


@inlined
def _term(table: np.ndarray, term: int, q: Real) -> tuple[Real, Real]:
    """A term of the kernel, and its gradient in the squared distance."""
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
    squared_weights: np.ndarray,
    features: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    packed: np.ndarray,
    packed_values: np.ndarray,
    squares: np.ndarray,
    matrix: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Solve each set's neighbours' covariance for the last row's covariances, and for each output.

    The ``diagonal`` is one column. A row of ``solved`` gets 1 + outputs solutions.
    Each has a spare last entry, which gets its dot product with the last row's covariances.
    """
    width, slots, sides = lanes(matrix), index.shape[1], 1 + values.shape[1]
    last, row_step, saved = slots - 1, slots * width, flush_subnormals()
    for first in range(0, len(index), width):
        _gather(features, index, first, packed)
        _gather(diagonal, index, first, packed_values)
        _gather(values, index, first, packed_values[row_step:])

        # Cholesky, row by row. The outputs ride along as rows after the last, which solves them.
        # The diagonal holds reciprocals, so that no later step divides.
        for row in range(last + sides):
            start, end = row * row_step, min(row + 1, last) * width
            # In short loops of their own, the processor overlaps the kernel's evaluations.
            if row > last:
                for at in range(0, end, width):
                    store(matrix, start + at, load(packed_values, (row - last) * row_step + at))
            else:
                _measure(squared_weights, packed, row_step, row * width, end, squares)
                for term in range(len(table)):
                    for at in range(0, end, width):
                        value = _term(table, term, load(squares, term * row_step + at))[0]
                        store(
                            matrix, start + at, value + load(matrix, start + at) if term else value
                        )
            for slot in range(min(row + 1, last)):
                entry = load(matrix, start + slot * width)
                entry = _less_dot(entry, matrix, row * row_step, slot * row_step, slot)
                if slot == row:
                    entry = splat(entry, 1.0) / sqrt(entry + load(packed_values, row * width))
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
    restore_subnormals(saved)


@inlined
def _find_pulls(
    table: np.ndarray,
    squared_weights: np.ndarray,
    packed: np.ndarray,
    sides: np.ndarray,
    step: int,
    squares: np.ndarray,
    pulls: np.ndarray,
    by_term: np.ndarray,
) -> None:
    """Write the gradient in each pair's squared distance, and in the log scale, term by term."""
    width, columns, done = lanes(packed), squared_weights.shape[1], 0
    for one in range(0, step, width):
        _measure(squared_weights, packed, step, one, one, squares)
        for term in range(len(table)):
            start, at = (
                term * len(pulls) // len(table) + done,
                (term * (columns + 1) + columns) * width,
            )
            grad_scale = load(by_term, at) if one else splat(packed, 0.0)
            for other in range(0, one, width):
                value, slope = _term(table, term, load(squares, term * step + other))
                weight = load(sides, one) * load(sides, step + other)
                weight = weight + load(sides, other) * load(sides, step + one)
                store(pulls, start + other, (weight + weight) * slope)
                grad_scale = grad_scale + weight * value
            store(by_term, at, grad_scale)
        done += one


@inlined
def _find_forces(
    pulls: np.ndarray, packed: np.ndarray, start: int, step: int, forces: np.ndarray
) -> None:
    """For each slot of one packed column, sum its gap to every other slot times their pull."""
    width, at = lanes(packed), 0
    for one in range(0, step, width):
        own, sum_ = load(packed, start + one), splat(packed, 0.0)
        for other in range(0, one, width):
            force = load(pulls, at + other) * (own - load(packed, start + other))
            store(forces, other, load(forces, other) - force)
            sum_ = sum_ + force
        store(forces, one, sum_)
        at += one


@compiled
def contract_sets(
    table: np.ndarray,
    squared_weights: np.ndarray,
    features: np.ndarray,
    index: np.ndarray,
    sides: np.ndarray,
    packed: np.ndarray,
    packed_sides: np.ndarray,
    squares: np.ndarray,
    pulls: np.ndarray,
    forces: np.ndarray,
    sums: np.ndarray,
    by_term: np.ndarray,
    grad_features: np.ndarray,
    of_terms: np.ndarray,
) -> None:
    """The derivatives of ``left^T K right`` in each set, bar the diagonal's.

    ``sides`` has (left, right) for each slot of each set.
    Those in the features are added to ``grad_features``. A set's row of ``of_terms`` gets, term by
    term, those in the log of each weight and then in the log of the scale.
    """
    width, columns = lanes(packed), features.shape[1]
    step, zero, saved = index.shape[1] * width, splat(packed, 0.0), flush_subnormals()
    for first in range(0, len(index), width):
        _gather(features, index, first, packed)
        _pack(sides, first, packed_sides)
        for at in range(0, columns * step, width):
            store(sums, at, zero)
        _find_pulls(table, squared_weights, packed, packed_sides, step, squares, pulls, by_term)
        for term in range(len(table)):
            for column in range(columns):
                start, grad_weight = column * step, zero
                _find_forces(pulls[term * len(pulls) // len(table) :], packed, start, step, forces)
                for at in range(0, step, width):
                    force = load(forces, at) * splat(zero, squared_weights[term, column])
                    store(sums, start + at, load(sums, start + at) + force)
                    # The forces sum to zero, so any origin will do. A near one keeps the digits.
                    grad_weight = grad_weight + force * (
                        load(packed, start + at) - load(packed, start)
                    )
                store(by_term, (term * (columns + 1) + column) * width, grad_weight)
        _scatter(sums, index, first, grad_features)
        _unpack(by_term, first, of_terms)
    restore_subnormals(saved)


def _buffers(dtype: Any, *sizes: int) -> list[np.ndarray]:
    """Room for so many vectors each. Their type is the one that the loops then compute in."""
    most_lanes = MAX_LANES * 4 // np.dtype(dtype).itemsize
    ends = [most_lanes * end for end in accumulate(sizes, initial=0)]
    whole = aligned((ends[-1],), np.dtype(dtype))
    return [whole[start:end] for start, end in pairwise(ends)]


def vecchia_loss(
    run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]],
    kernel: FlatKernel,
    features: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    score: Score | None,
    dtype: Any,
) -> VecchiaLoss:
    """See `Backend.vecchia_loss`. ``run`` maps a function over tasks, on threads."""
    (batch, slots), sides = index.shape, 1 + values.shape[1]
    by_row, tasks = (diagonal.reshape(-1, 1), values), fixed_spans(batch, SETS_A_TASK)
    solved, (terms, columns) = np.empty((batch, sides * slots)), kernel.weights.shape
    shared = (kernel.table, np.square(kernel.weights).astype(dtype, order="C"), features)

    def solve(sets: slice) -> None:
        solve_sets(
            *shared,
            *by_row,
            index[sets],
            *_buffers(
                dtype, slots * columns, slots * sides, slots * terms, (slots + sides) * slots
            ),
            solved[sets],
        )

    def contract(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        of_terms, packed = np.empty((batch, terms * (columns + 1))), slots * columns

        def differentiate(sets: slice) -> np.ndarray:
            pulls = terms * slots * (slots - 1) // 2
            sizes = (packed, 2 * slots, terms * slots, pulls, slots, packed, of_terms.shape[1])
            operands, out = (index[sets], pairs[sets]), np.zeros(features.shape)
            contract_sets(*shared, *operands, *_buffers(dtype, *sizes), out, of_terms[sets])
            return out

        grad_features = reduce(add, run(differentiate, tasks))
        sums = of_terms.sum(axis=0).reshape(terms, -1)
        return grad_features, sums[:, :-1], sums[:, -1]

    run(solve, tasks)
    solutions = solved.reshape(batch, sides, slots)
    return VecchiaLoss.of(kernel, len(features), index, solutions, score, contract)
