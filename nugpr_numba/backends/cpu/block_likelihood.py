"""Compiled loops for the -2 log likelihood of small blocks and its gradient, one block at a time.

`likelihood.closed_form` makes six passes over all the blocks, which do not fit in the cache. Here a
block is built, factorised and contracted before the next one is touched. With ``W`` the own rows of
the inverse factor, ``b`` the solution on the earlier rows and ``z = b + W^T W y`` that on all of
them, the derivative of a block's -2 log likelihood in its entries is ``W^T W - z z^T + b b^T``.
"""

import math

import numpy as np

from nugpr_numba.backends.cpu.blocks import FIRST, SIZE
from nugpr_numba.backends.cpu.compiler import compiled, inlined, subroutine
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
    cholesky,
    fill_upper,
    last_columns,
    row_sums,
    shift_of,
    solve_leading,
)
from nugpr_numba.backends.cpu.strips import add_gradients
from nugpr_numba.backends.flat_kernel import FARTHEST

# The rows of a block's vectors. `_contract` reads the first two.
_SOLVED, _EARLIER, _TARGET, _SCALES = range(4)
# The sums of a task. Half of the gradients in the kernel follow.
NEG2_LOG_LIKELIHOOD, PRECISION, GRADIENTS = range(3)


@subroutine
def _invert(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    rows: np.ndarray,
    first_own: int,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Write ``W`` to ``own`` and y to ``vectors``. Add up the log pivots and the precision."""
    (points, diagonal, y), (near, strip, factor, inverse) = operands, scratch[:4]
    size, scales, width = len(rows), vectors[_SCALES], lanes(own)
    shift, squares = shift_of(own, size), splat(own, 0.0)
    fill_upper(table, points, diagonal, rows, near, strip, factor)
    if not cholesky(factor, 0, size, scales):
        out[NEG2_LOG_LIKELIHOOD] = math.nan
        return False
    last_columns(factor, size, size - first_own, scales, inverse)
    for band in range(0, shift + size, width):
        store(vectors[_TARGET], band, splat(own, 0.0))
    for slot in range(size):
        vectors[_TARGET, shift + slot] = y[rows[slot]] if rows[slot] >= 0 else 0.0
    for slot in range(first_own, size):
        line = own[slot - first_own]
        for band in range(0, shift + size, width):
            store(line, band, splat(own, 0.0))
        for other in range(slot + 1):
            line[np.uintp(shift + other)] = inverse[np.uintp(other), np.uintp(shift + slot)]
        for band in range(0, shift + slot + 1, width):
            squares = squares + load(line, band) * load(line, band)
        out[NEG2_LOG_LIKELIHOOD] -= 2.0 * math.log(np.float64(scales[slot]))
    out[PRECISION] += total(squares)
    return True


@subroutine
def _add_solution(
    own: np.ndarray, size: int, first_own: int, target: np.ndarray, solved: np.ndarray
) -> float:
    """Add ``W^T W target`` to ``solved``, and return the squared norm of ``W target``."""
    width, shift, neg2_log_likelihood = lanes(own), shift_of(own, size), 0.0
    for slot in range(first_own, size):
        line, dot = own[slot - first_own], splat(own, 0.0)
        for band in range(0, shift + slot + 1, width):
            dot = dot + load(line, band) * load(target, band)
        whitened = total(dot)
        neg2_log_likelihood += np.float64(whitened) ** 2
        for band in range(0, shift + slot + 1, width):
            store(solved, band, load(solved, band) + splat(own, whitened) * load(line, band))
    return neg2_log_likelihood


@subroutine
def _contract(
    table: np.ndarray,
    rows: np.ndarray,
    first_own: int,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    grad_diagonal: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the gradients through ``W^T W - z z^T + b b^T``, for the points in the strips."""
    (near, strip), (weights, parts, sums) = scratch[:2], scratch[4:]
    size = len(rows)
    width, stride, shift = lanes(own), own.shape[1], shift_of(own, size)
    for row in range(0, size, 2):
        column, skipped = shift + row, max(row - first_own, 0)
        top, depth = skipped * stride, size - first_own - skipped
        for band in range(0, column + 2, width):
            one, other = row_sums(own, top + column, 1, stride, own, top + band, depth)
            z, b = load(vectors, band), load(vectors, stride + band)
            one = one - splat(z, vectors[0, column]) * z + splat(z, vectors[1, column]) * b
            other = other - splat(z, vectors[0, column + 1]) * z
            store(weights, band, one)
            store(weights, stride + band, other + splat(z, vectors[1, column + 1]) * b)
        for line in range(2):
            end, amounts = column + line + 1, weights[line]
            if rows[row + line] >= 0:
                grad_diagonal[rows[row + line]] = amounts[end - 1]
            amounts[end - 1] *= 0.5  # The caller doubles the sum, but the diagonal counts once.
            store(amounts, end, splat(amounts, 0.0))
            add_gradients(table, near[end - 1], strip, end, amounts, False, parts, sums)
    for entry in range(len(out) - GRADIENTS):
        out[GRADIENTS + entry] += total(load(sums, entry * width))
        store(sums, entry * width, splat(sums, 0.0))


@inlined
def _list_rows(piece: np.ndarray, rows: np.ndarray) -> int:
    """Write a block's rows, and count them. An odd block gets an independent row in front."""
    extra, rows[0] = piece[SIZE] % 2, -1
    for at in range(piece[SIZE]):
        rows[extra + at] = piece[FIRST] + at
    return extra + piece[SIZE]


@compiled
def add_blocks(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    pieces: np.ndarray,
    own_counts: np.ndarray,
    spare_rows: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    grad_diagonal: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add these blocks' sums to ``out``, and write the gradient in each row's noise."""
    solved, earlier, y = vectors[_SOLVED], vectors[_EARLIER], vectors[_TARGET]
    saved = flush_subnormals()
    for at in range(len(pieces)):
        rows = spare_rows[: _list_rows(pieces[at], spare_rows)]
        size, first_own = len(rows), len(rows) - own_counts[at]
        if not _invert(table, operands, rows, first_own, scratch, own, vectors, out):
            break
        solve_leading(scratch[2], size, first_own, vectors[_SCALES], y, earlier)
        for band in range(0, shift_of(own, size) + size, lanes(own)):
            store(solved, band, load(earlier, band))
        out[NEG2_LOG_LIKELIHOOD] += _add_solution(own, size, first_own, y, solved)
        _contract(table, rows, first_own, scratch, own, vectors, grad_diagonal, out)
    restore_subnormals(saved)


@compiled
def embed(X: np.ndarray, origins: np.ndarray, weights: np.ndarray, points: np.ndarray) -> None:
    """`FlatKernel.embed`, which in NumPy would hold up the threads for a tenth of an evaluation."""
    for row in range(len(X)):
        for factor in range(len(weights)):
            own = points[row, factor * X.shape[1] :]
            for column in range(X.shape[1]):
                point = (X[row, column] - origins[factor, column]) * weights[factor, column]
                own[column] = min(max(point, -FARTHEST), FARTHEST)
