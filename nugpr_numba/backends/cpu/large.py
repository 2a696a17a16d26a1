"""One large matrix, factorised and inverted in place, tile by tile on our own threads.

LAPACK's own threads wait by spinning, which makes this work several times slower whenever another
process wants a core. Tiles also let Ctrl-C interrupt the work, and give the same bits on any number
of threads.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.cpu.blocks import factorise
from nugpr_numba.backends.cpu.compiler import compiled
from nugpr_numba.backends.cpu.lapack import LEFT, LOWER, PLAIN, TRANSPOSED, gemm, trsm
from nugpr_numba.backends.threads import ordered_map

_TILE = 160

_Operand = tuple[np.ndarray, int]


def _operand(view: np.ndarray) -> _Operand:
    """Describe a matrix as BLAS wants it: by its first element and its row stride."""
    return as_strided(view, (1,), (view.itemsize,)), view.strides[0] // view.itemsize


@compiled
def _gemm(
    modes: tuple[int, int],
    shape: tuple[int, int, int],
    alpha: float,
    left: _Operand,
    right: _Operand,
    beta: float,
    out: _Operand,
) -> None:
    # Fortran sees each matrix transposed, so the two factors change places.
    rows, columns, depth = shape
    gemm(modes[1], modes[0], columns, rows, depth, alpha, *(right + left + (beta,) + out))


@compiled
def _divide(mode: int, size: int, rows: int, factor: _Operand, out: _Operand) -> None:
    """``out = out factor^-1``, with the factor transposed if ``mode`` says so."""
    trsm(LEFT, LOWER, mode, PLAIN, size, rows, 1.0, *(factor + out))


@compiled
def _factorise(size: int, tile: _Operand) -> bool:
    return factorise(tile[0], size, tile[1])


def _multiply(
    modes: str, alpha: float, left: np.ndarray, right: np.ndarray, beta: float, out: np.ndarray
) -> None:
    """``out = alpha left right + beta out``. A "T" in ``modes`` transposes that factor."""
    shape = (*out.shape, left.shape[modes[0] == "N"])
    _gemm(
        (ord(modes[0]), ord(modes[1])),
        shape,
        alpha,
        _operand(left),
        _operand(right),
        beta,
        _operand(out),
    )


def _cholesky_tile(matrix: np.ndarray, columns: slice, rows: slice) -> None:
    """Compute one tile of the Cholesky factor, below the diagonal.

    This also updates the diagonal tile of the same rows. Diagonal tiles are factorised on one
    thread, so as little work as possible is left for that step.
    """
    tile, done = matrix[rows, columns], slice(columns.start)
    _multiply("NT", -1.0, matrix[rows, done], matrix[columns, done], 1.0, tile)
    _divide(
        TRANSPOSED, tile.shape[1], len(tile), _operand(matrix[columns, columns]), _operand(tile)
    )
    _multiply("NT", -1.0, tile, tile, 1.0, matrix[rows, rows])


def _inverse_rows(factor: np.ndarray, rows: slice) -> np.ndarray:
    """Return these rows of the factor's inverse. No later row of ``factor`` is read."""
    panel = np.eye(rows.stop - rows.start, rows.stop, rows.start, factor.dtype)
    _divide(PLAIN, rows.stop, len(panel), _operand(factor), _operand(panel))
    return panel


def _gram_rows(lower: np.ndarray, rows: slice) -> np.ndarray:
    """Return these rows of ``lower^T lower``, up to their diagonal tile. No earlier row is read."""
    panel, below = np.empty_like(lower[rows, : rows.stop]), lower[rows.start :]
    _multiply("TN", 1.0, below[:, rows], below[:, : rows.stop], 0.0, panel)
    return panel


def _replace_rows(
    threads: int,
    function: Callable[[np.ndarray, slice], np.ndarray],
    matrix: np.ndarray,
    tiles: list[slice],
) -> None:
    """Overwrite the rows of each tile with the panel that ``function`` computes for them.

    A task must not read the rows of an earlier task. Panels are stored in the order of the tasks,
    so each can then be stored while later tasks still run, and no task has to wait.
    """
    panels = ordered_map(threads, partial(function, matrix), tiles)
    for rows, panel in zip(tiles, panels, strict=True):
        matrix[rows, : rows.stop] = panel


def invert_cholesky(threads: int, matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle with the inverse Cholesky factor, or return False on failure."""
    tiles = fixed_spans(len(matrix), _TILE)
    for own in tiles:  # What lies above the diagonal may be anything, NaN included.
        matrix[own, own] = np.tril(matrix[own, own])
    for at, own in enumerate(tiles):
        if not _factorise(own.stop - own.start, _operand(matrix[own, own])):
            return False
        list(ordered_map(threads, partial(_cholesky_tile, matrix, own), tiles[at + 1 :]))
    _replace_rows(threads, _inverse_rows, matrix, tiles[::-1])
    return True


def form_gram(threads: int, matrix: np.ndarray) -> None:
    """Turn the ``W`` that `invert_cholesky` left into the lower triangle of ``W^T W``."""
    _replace_rows(threads, _gram_rows, matrix, fixed_spans(len(matrix), _TILE))
