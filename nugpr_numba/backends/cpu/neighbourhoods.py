"""Compiled loops over many small, overlapping sets of rows."""

import numpy as np

from nugpr_numba.backends.cpu.blocks import factorise
from nugpr_numba.backends.cpu.compiler import compiled
from nugpr_numba.backends.cpu.lapack import LEFT, LOWER, PLAIN, TRANSPOSED, syrk, trsm
from nugpr_numba.backends.cpu.strips import fill_row, pack


@compiled
def factorise_neighbourhoods(
    table: np.ndarray,
    points: np.ndarray,
    diagonal: np.ndarray,
    features: np.ndarray,
    index: np.ndarray,
    near_points: np.ndarray,
    near_features: np.ndarray,
    strip: np.ndarray,
    matrix: np.ndarray,
    factors: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Fill ``factors`` and ``failed`` as `Backend.conditional_factors` describes.

    ``factors`` must be zero on entry. The rows of the scratch array ``matrix`` must be at least as
    long as the strip, because `fill_row` writes whole SIMD vectors.
    """
    width, tail, rank, stride = index.shape[1], factors.shape[1], features.shape[1], matrix.shape[1]
    for batch in range(len(index)):
        rows = index[batch]
        for slot in range(width):
            row = max(rows[slot], 0)
            for column in range(points.shape[1]):
                near_points[slot, column] = points[row, column]
            source, target = features[row], near_features[slot]
            for column in range(rank):
                target[column] = source[column]

        pack(near_points, 0, width, strip)
        for slot in range(width):
            fill_row(table, near_points[slot], strip, slot + 1, matrix[slot])
            matrix[slot, slot] += diagonal[max(rows[slot], 0)]
        if rank:
            syrk(LOWER, TRANSPOSED, width, rank, -1.0, near_features, rank, 1.0, matrix, stride)
        for slot in range(width):
            if rows[slot] < 0:
                for other in range(width):
                    matrix[slot, other] = matrix[other, slot] = 0.0
                matrix[slot, slot] = 1.0

        failed[batch] = not factorise(matrix, width, stride)
        for slot in range(tail):
            factors[batch, slot, width - tail + slot] = 1.0
        trsm(LEFT, LOWER, PLAIN, PLAIN, width, tail, 1.0, matrix, stride, factors[batch], width)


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
