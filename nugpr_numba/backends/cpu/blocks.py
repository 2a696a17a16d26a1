"""Compiled loops over a block-diagonal matrix.

The blocks lie end to end in one flat array. Each is square and row-major, and only its lower
triangle is meaningful. Work comes in *pieces*, each of five integers. A piece is the rows ``low``
to ``high`` of one block. That block begins at element ``base`` of the flat array, and covers
``size`` rows of the data, starting at row ``first``.
"""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.lapack import (
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    lauum,
    potrf,
    symm,
    syrk,
    trmm,
    trtri,
)
from nugpr_numba.backends.cpu.simd import (
    flush_subnormals,
    lanes,
    load,
    prefetch,
    restore_subnormals,
    splat,
    store,
    total,
)
from nugpr_numba.backends.cpu.small import cholesky, last_columns, shift_of
from nugpr_numba.backends.cpu.strips import add_gradients, fill_row, pack

BASE, FIRST, SIZE, LOW, HIGH = range(5)


@subroutine
def factorise(block: np.ndarray, size: int, stride: int) -> bool:
    """Replace a block by its Cholesky factor, and return whether that succeeded.

    Some builds of LAPACK report no failure on NaN, so the diagonal is checked as well.
    """
    succeeded = potrf(LOWER, size, block, stride) == 0
    for row in range(size):
        succeeded &= block.flat[row * (stride + 1)] < np.inf
    return succeeded


@compiled
def fill_blocks(
    table: np.ndarray,
    points: np.ndarray,
    diagonal: np.ndarray,
    pieces: np.ndarray,
    strip: np.ndarray,
    values: np.ndarray,
    data: np.ndarray,
) -> None:
    for piece in pieces:
        base, first, size, high = piece[BASE], piece[FIRST], piece[SIZE], piece[HIGH]
        for start in range(0, high, len(strip)):
            pack(points, first + start, min(len(strip), high - start), strip)
            for row in range(max(piece[LOW], start), high):
                count = min(len(strip), row + 1 - start)
                fill_row(table, points[first + row], strip, count, values)
                target = data[base + row * size + start :]
                for column in range(count):
                    target[column] = values[column]
        for row in range(piece[LOW], high):
            data[base + row * (size + 1)] += diagonal[first + row]


@compiled
def invert_factors(
    pieces: np.ndarray,
    matrix: np.ndarray,
    inverse: np.ndarray,
    scales: np.ndarray,
    data: np.ndarray,
) -> bool:
    """Replace each block by the inverse of its Cholesky factor. Return False if one has none.

    A block that does not fit in the scratch arrays goes to LAPACK.
    """
    succeeded, saved = True, flush_subnormals()
    for piece in pieces:
        block, size = data[piece[BASE] :], piece[SIZE]
        if size > len(matrix):
            succeeded &= factorise(block, size, size)
            trtri(LOWER, PLAIN, size, block, size)
            continue
        # An odd block gets an independent row in front.
        extra = size % 2
        shift = shift_of(matrix, size + extra) + extra
        for column in range(shift + size):
            matrix[0, column] = column == shift - 1
        for row in range(size):
            source, own = block[row * size :], np.uintp(shift + row)
            for column in range(row + 1):
                matrix[np.uintp(extra + column), own] = source[np.uintp(column)]
            for column in range(shift + row - (shift + row) % lanes(matrix), shift + row):
                matrix[extra + row, np.uintp(column)] = 0.0
        succeeded &= cholesky(matrix, 0, size + extra, scales)
        last_columns(matrix, size + extra, size, scales, inverse)
        for row in range(size):
            target, own = block[row * size :], np.uintp(shift + row)
            for column in range(row + 1):
                target[np.uintp(column)] = inverse[np.uintp(extra + column), own]
    restore_subnormals(saved)
    return succeeded


@compiled
def form_grams(pieces: np.ndarray, keep: np.ndarray, spare: np.ndarray, data: np.ndarray) -> None:
    """Replace each triangular block ``W`` by ``W^T W``, using only the rows that ``keep`` marks.

    If a block drops some rows, the rest are first copied to the scratch array ``spare``.
    """
    for piece in pieces:
        block, size, kept = data[piece[BASE] :], piece[SIZE], 0
        for row in range(size):
            kept += keep[piece[FIRST] + row]
        if kept == size:
            lauum(LOWER, size, block, size)
            continue
        target = spare
        for row in range(size):
            if keep[piece[FIRST] + row]:
                source = block[row * size :]
                for column in range(size):
                    target[column] = source[column] if column <= row else 0.0
                target = target[size:]
        syrk(LOWER, PLAIN, size, kept, 1.0, spare, size, 0.0, block, size)


@compiled
def multiply_blocks(
    pieces: np.ndarray,
    data: np.ndarray,
    by_lower: bool,
    by_upper: bool,
    vectors: np.ndarray,
    operands: np.ndarray,
    results: np.ndarray,
    edges: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply ``vectors`` by each block's lower triangle, by its transpose, or by both.

    Both together make the symmetric block, so the diagonal then counts only once. Each block is
    read once, where it lies. BLAS would repack it first, and with only a few vectors that is most
    of the work. ``operands`` and ``results`` are scratch arrays of shape (vectors, padded size).
    """
    width, count, stride = lanes(data), len(operands), operands.shape[1]
    for piece in pieces:
        first, size = piece[FIRST], piece[SIZE]
        for vector in range(count):
            for row in range(stride):
                operands[vector, row] = vectors[first + row, vector] if row < size else 0.0
                results[vector, row] = 0.0

        # Rows are taken two at a time. The end of a row may not fill a SIMD vector, so it is copied
        # to ``edges``, with zeros past the diagonal.
        for row in range(0, size, 2):
            one, whole = piece[BASE] + row * size, row // width * width
            other = one + size * (row + 1 < size)
            for which in range(2):
                store(edges, which * width, splat(data, 0.0))
                for column in range(whole, min(row + which + 1, size)):
                    entry = data[(other if which else one) + column] if row + which < size else 0.0
                    is_halved = by_lower and by_upper and column == row + which
                    edges[which * width + column - whole] = 0.5 * entry if is_halved else entry

            for vector in range(count):
                at = vector * stride
                # The pass for each vector prefetches a different part of the next two rows.
                ahead = one + (2 + vector % 2) * size + vector // 2 % 2 * width // 2
                if by_lower:
                    last = load(operands, at + whole)
                    dot, other_dot = last * load(edges, 0), last * load(edges, width)
                    for start in range(0, whole, width):
                        prefetch(data, ahead + start)
                        operand = load(operands, at + start)
                        dot = dot + operand * load(data, one + start)
                        other_dot = other_dot + operand * load(data, other + start)
                    results[vector, row] += total(dot)
                    results[vector, row + 1] += total(other_dot)
                if by_upper:
                    a, b = (
                        splat(data, operands[vector, row]),
                        splat(data, operands[vector, row + 1]),
                    )
                    for start in range(0, whole, width):
                        prefetch(data, ahead + start)
                        sums = load(results, at + start) + a * load(data, one + start)
                        store(results, at + start, sums + b * load(data, other + start))
                    sums = load(results, at + whole) + a * load(edges, 0)
                    store(results, at + whole, sums + b * load(edges, width))

        for row in range(size):
            for vector in range(count):
                out[first + row, vector] = results[vector, row]


@compiled
def multiply_many(
    pieces: np.ndarray,
    data: np.ndarray,
    by_lower: bool,
    by_upper: bool,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do as `multiply_blocks` does, for so many vectors that BLAS's repacking pays."""
    count = vectors.shape[1]
    for piece in pieces:
        block, first, size = data[piece[BASE] :], piece[FIRST], piece[SIZE]
        source, target = vectors[first:], out[first:]
        if by_lower and by_upper:
            symm(RIGHT, LOWER, count, size, 1.0, block, size, source, count, 0.0, target, count)
            continue
        for entry in range(size * count):
            target.flat[np.uintp(entry)] = source.flat[np.uintp(entry)]
        mode = PLAIN if by_lower else TRANSPOSED
        trmm(RIGHT, LOWER, mode, PLAIN, count, size, 1.0, block, size, target, count)


@compiled
def contract_blocks(
    table: np.ndarray,
    points: np.ndarray,
    pieces: np.ndarray,
    data: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    strip: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add half of what `Backend.contract_gradient` returns to the flat array ``out``.

    It is half because only the lower triangles are read. ``right`` is given transposed.
    """
    width = lanes(strip)
    for piece in pieces:
        base, first, size, high = piece[BASE], piece[FIRST], piece[SIZE], piece[HIGH]
        for start in range(0, high, len(strip)):
            pack(points, first + start, min(len(strip), high - start), strip)
            for row in range(max(piece[LOW], start), high):
                count = min(len(strip), row + 1 - start)
                store(weights, (count - 1) // width * width, splat(strip, 0.0))
                source = data[base + row * size + start :]
                for column in range(count):
                    weights[column] = source[column]
                for vector in range(len(right)):
                    amount, source = left[first + row, vector], right[vector, first + start :]
                    for column in range(count):
                        weights[column] -= amount * source[column]
                if start + count > row:
                    # The caller doubles the sum, but a diagonal entry must count only once.
                    weights[count - 1] *= 0.5
                add_gradients(table, points[first + row], strip, count, weights, False, parts, sums)

            for entry in range(len(out)):
                out[entry] += total(load(sums, entry * width))
                store(sums, entry * width, splat(sums, 0.0))


@compiled
def sum_clusters(
    offsets: np.ndarray, weights: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    for cluster in range(len(out)):
        for row in range(offsets[cluster], offsets[cluster + 1]):
            for vector in range(out.shape[1]):
                out[cluster, vector] += np.float64(weights[row]) * vectors[row, vector]


@compiled
def spread_clusters(
    offsets: np.ndarray, weights: np.ndarray, amounts: np.ndarray, out: np.ndarray
) -> None:
    for cluster in range(len(amounts)):
        for row in range(offsets[cluster], offsets[cluster + 1]):
            for vector in range(out.shape[1]):
                out[row, vector] += weights[row] * amounts[cluster, vector]
