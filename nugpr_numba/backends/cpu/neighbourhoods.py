"""Compiled loops over many small, overlapping sets of rows."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled
from nugpr_numba.backends.cpu.simd import flush_subnormals, restore_subnormals
from nugpr_numba.backends.cpu.small import cholesky, fill_upper, last_column, last_columns, shift_of


@compiled
def factorise_neighbourhoods(
    table: np.ndarray,
    points: np.ndarray,
    diagonal: np.ndarray,
    features: np.ndarray,
    index: np.ndarray,
    near_points: np.ndarray,
    strip: np.ndarray,
    matrix: np.ndarray,
    inverse: np.ndarray,
    scales: np.ndarray,
    factors: np.ndarray,
    failed: np.ndarray,
) -> None:
    """Fill ``factors`` and ``failed`` as `Backend.conditional_factors` describes.

    ``factors`` must be zero on entry, and the sets of an even width. ``matrix`` is scratch space
    for the transposed features and, below them, the covariance.
    """
    size, rank, (_, tail, width) = index.shape[1], features.shape[1], factors.shape
    shift, covariance, saved = shift_of(matrix, size), matrix[rank:], flush_subnormals()
    for batch in range(len(index)):
        rows = index[batch]
        fill_upper(table, points, diagonal, rows, near_points, strip, covariance)
        for slot in range(size):
            source, at, is_row = features[max(rows[slot], 0)], shift + slot, rows[slot] >= 0
            for column in range(rank):
                matrix[np.uintp(column), np.uintp(at)] = source[column] if is_row else 0
        failed[batch] = not cholesky(matrix, rank, size, scales)
        if tail == 1:
            last_column(covariance, size, scales, inverse[0])
            for slot in range(width):
                factors[batch, 0, slot] = inverse[0, shift + size - width + slot]
            continue
        last_columns(covariance, size, tail, scales, inverse)
        for line in range(tail):
            own = shift + size - tail + line
            for slot in range(width - tail + line + 1):
                factors[batch, line, slot] = inverse[np.uintp(size - width + slot), np.uintp(own)]
    restore_subnormals(saved)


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
