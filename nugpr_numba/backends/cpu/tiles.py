"""Compiled loops over two sets of points: their covariance, its products and its gradient."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled
from nugpr_numba.backends.cpu.inner_products import fill_two_rows, prepare_strip
from nugpr_numba.backends.cpu.simd import lanes, load, splat, store, total
from nugpr_numba.backends.cpu.strips import add_gradients, fill_row, pack
from nugpr_numba.backends.flat_kernel import SCALE


@compiled
def fill_covariance(
    table: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    strip: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(0, len(right), len(strip)):
        count = min(len(strip), len(right) - first)
        pack(right, first, count, strip)
        for row in range(len(left)):
            fill_row(table, left[row], strip, count, values)
            target = out[row, first:]
            for column in range(count):
                target[column] = values[column]


@compiled
def add_product(
    table: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    left_vectors: np.ndarray,
    right_vectors: np.ndarray,
    left_norms: np.ndarray,
    is_diagonal: bool,
    strip: np.ndarray,
    buffers: np.ndarray,
    left_out: np.ndarray,
    right_out: np.ndarray,
) -> None:
    """Add ``K right_vectors`` to ``left_out``, and ``K^T left_vectors`` to ``right_out``.

    Here ``K = k(left, right)``. The second product is skipped if ``right_out`` is empty. On a
    diagonal tile, where ``left`` is ``right``, the two products cover one triangle each. For ``k``
    vectors, ``buffers`` is scratch space of shape (3 + 2 k, strip length). To limit round-off, only
    a few hundred terms are summed in the points' precision before they join a float64 total.
    ``left_norms`` are from `inner_products.left_norms`.
    """
    width, vectors = lanes(strip), right_vectors.shape[1]
    values, norms = buffers[:2], buffers[2]
    scale = table[0, SCALE] if len(left_norms) else 1.0
    operands, mirrored = buffers[3 : 3 + vectors], buffers[3 + vectors :]
    for first in range(0, len(right), len(strip)):
        count = min(len(strip), len(right) - first)
        pack(right, first, count, strip)
        if len(left_norms):
            prepare_strip(strip, count, norms)
        for vector in range(vectors):
            for column in range(len(strip)):
                entry = right_vectors[first + column, vector] if column < count else 0.0
                operands[vector, column] = scale * entry

        rows = first + count if is_diagonal else len(left)
        mirrored_rows = first if is_diagonal else len(left) * (len(right_out) > 0)
        for row in range(0, rows, 2):  # Two rows at a time share their loads of the vectors.
            other = min(row + 1, rows - 1)  # An odd last row is paired with itself, at no weight.
            if len(left_norms):
                pair, own_norms = (left[row], left[other]), (left_norms[row], left_norms[other])
                fill_two_rows(table, pair, own_norms, strip, count, norms, values)
            else:
                fill_row(table, left[row], strip, count, values[0])
                fill_row(table, left[other], strip, count, values[1])
            for vector in range(vectors):
                base, dot, other_dot = vector * len(strip), splat(strip, 0.0), splat(strip, 0.0)
                for start in range(0, count, width):
                    operand = load(operands, base + start)
                    dot = dot + load(values[0], start) * operand
                    other_dot = other_dot + load(values[1], start) * operand
                left_out[row, vector] += total(dot)
                if other > row:
                    left_out[other, vector] += total(other_dot)
                if row < mirrored_rows:
                    weight = splat(strip, left_vectors[row, vector])
                    other_weight = splat(strip, left_vectors[other, vector] * (other > row))
                    for start in range(0, count, width):
                        updated = load(mirrored, base + start) + weight * load(values[0], start)
                        store(
                            mirrored, base + start, updated + other_weight * load(values[1], start)
                        )

            if row < mirrored_rows and (row % 256 == 254 or other == mirrored_rows - 1):
                for vector in range(vectors):
                    for column in range(count):
                        right_out[first + column, vector] += scale * mirrored[vector, column]
                    for column in range(len(strip)):
                        mirrored[vector, column] = 0.0


@compiled
def add_input_gradient(
    table: np.ndarray,
    queries: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    strip: np.ndarray,
    padded: np.ndarray,
    parts: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` the gradient, in each query, of its weighted sum of kernel values.

    ``points`` has shape (1, n, columns) if all queries share one set of points, and otherwise has a
    set for each query. In the same way, ``weights`` has one row, or a row for each query.
    """
    width, columns = lanes(strip), queries.shape[1] // len(table)
    for first in range(0, points.shape[1], len(strip)):
        count = min(len(strip), points.shape[1] - first)
        for row in range(len(queries)):
            if row < len(points):
                pack(points[row], first, count, strip)
            if row < len(weights):
                for column in range(len(strip)):
                    padded[column] = weights[row, first + column] if column < count else 0.0
            add_gradients(table, queries[row], strip, count, padded, True, parts, sums)
            for column in range(queries.shape[1]):
                at = (column + 2 * (column // columns)) * width
                out[row, column] += total(load(sums, at))
                store(sums, at, splat(sums, 0.0))
