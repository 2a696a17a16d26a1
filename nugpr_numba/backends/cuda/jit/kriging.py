"""The CUDA kernels of `Backend.vecchia_loss`. Each gives a thread block to each set."""

import math

from numba import float64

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
from nugpr_numba.backends.cuda.jit.families import evaluate, family_of
from nugpr_numba.backends.cuda.jit.likelihood import lower_product, upper_product
from nugpr_numba.backends.flat_kernel import SCALE, SHAPE
from nugpr_numba.backends.interface import Array

SLOTS = 64  # A set has at most this many rows.
SIDES = THREADS // SLOTS
BLOCK = (SLOTS, SIDES)


@device_function
def _term(table: Array, columns: int, term: int, one: Array, other: Array) -> tuple[float, float]:
    """A term of the kernel between two points, and its gradient in their squared distance."""
    q = 0.0
    for column in range(term * columns, (term + 1) * columns):
        gap = one[uint32(column)] - other[uint32(column)]
        q += gap * gap
    value, slope, _ = evaluate(family_of(table, term), q, table[term, SHAPE])
    return table[term, SCALE] * value, table[term, SCALE] * slope


@kernel
def solve_sets(
    table: Array,
    columns: int,
    points: Array,
    values: Array,
    index: Array,
    factors: Array,
    status: Array,
    out: Array,
) -> None:
    """Fill ``out`` with the solutions that `VecchiaLoss.of` takes, four at a time.

    ``factors`` holds the inverse Cholesky factor of each set's neighbours.
    """
    given = cuda.shared.array((SIDES, SLOTS), float64)
    whitened = cuda.shared.array((SIDES, SLOTS), float64)
    scratch = cuda.shared.array(THREADS, float64)
    batch, slot, y = uint32(cuda.blockIdx.x), uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y)
    last, factor = uint32(index.shape[1] - 1), factors[batch]
    row = uint32(index[batch, min(slot, last)])
    between = 0.0 if status[batch] == 0 else math.nan
    for term in range(table.shape[0]):
        between += _term(table, columns, term, points[row], points[uint32(index[batch, last])])[0]

    for first in range(0, out.shape[1], SIDES):
        side = uint32(first + y)
        inside = slot < last and side < out.shape[1]
        if inside:
            given[y, slot] = between if side == 0 else values[row, uint32(side - 1)]
        cuda.syncthreads()
        if inside:
            whitened[y, slot] = lower_product(factor, given[y], slot)
        cuda.syncthreads()
        product = 0.0
        if inside:
            solution = upper_product(factor, whitened[y], slot, last)
            out[batch, side, slot], product = solution, solution * between
        dot = tree_sum(scratch, product, slot, SLOTS, 1)
        if slot == 0 and side < out.shape[1]:
            out[batch, side, last] = dot


@kernel
def contract_sets(
    table: Array,
    columns: int,
    points: Array,
    index: Array,
    sides: Array,
    pulls: Array,
    grad_points: Array,
    grad_scales: Array,
) -> None:
    """The derivatives of ``left^T k(points, points) right`` in each set, bar the diagonal's.

    ``sides`` stacks left and right. ``pulls`` is room for a matrix for each set, in which the block
    keeps how strongly each pair of points draws together under one term.
    """
    scratch = cuda.shared.array(THREADS, float64)
    batch, x, y = uint32(cuda.blockIdx.x), uint32(cuda.threadIdx.x), uint32(cuda.threadIdx.y)
    width, rows, pull = index.shape[1], index[batch], pulls[batch]
    left, right = sides[0, batch], sides[1, batch]
    for term in range(table.shape[0]):
        by_scale = 0.0
        if x < width:
            pull[x, x] = 0.0
            for slot in range(y, x, SIDES):
                other = uint32(slot)
                pair = points[uint32(rows[x])], points[uint32(rows[other])]
                value, slope = _term(table, columns, term, pair[0], pair[1])
                weight = left[x] * right[other] + left[other] * right[x]
                pull[x, other] = pull[other, x] = 2.0 * weight * slope
                by_scale += weight * value
        by_scale = block_sum(scratch, by_scale)  # Its barriers also publish the pulls.
        if thread_number() == 0:
            grad_scales[batch, term] = by_scale
        if x < width:
            for entry in range(term * columns + y, (term + 1) * columns, SIDES):
                column, force = uint32(entry), 0.0
                own = points[uint32(rows[x]), column]
                for slot in range(width):
                    other = uint32(slot)
                    force += pull[other, x] * (own - points[uint32(rows[other]), column])
                grad_points[batch, x, column] = force
        cuda.syncthreads()
