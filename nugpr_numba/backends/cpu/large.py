"""One large matrix, factorised and inverted in place, tile by tile on our own threads.

LAPACK's threads wait by spinning, which made these several times slower whenever another process
wanted a core. Tiles also let Ctrl-C in, and give the same bits on any number of threads.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nugpr_numba.backends.cpu.blocks import factorise
from nugpr_numba.backends.cpu.compiler import compiled
from nugpr_numba.backends.cpu.lapack import LEFT, LOWER, PLAIN, TRANSPOSED, gemm, trsm, trtri
from nugpr_numba.slicing import fixed_spans

_TILE = 160

Run = Callable[[Callable[[Any], Any], Sequence[Any]], Any]
_Operand = tuple[np.ndarray, int]


def _operand(view: np.ndarray) -> _Operand:
    """The first element and the row stride, which is all that BLAS asks for."""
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
def _divide(size: int, rows: int, factor: _Operand, out: _Operand) -> None:
    """``out = out factor^-T``."""
    trsm(LEFT, LOWER, TRANSPOSED, PLAIN, size, rows, 1.0, *(factor + out))


@compiled
def _factorise(size: int, tile: _Operand) -> bool:
    return factorise(tile[0], size, tile[1])


@compiled
def _invert(size: int, tile: _Operand) -> None:
    trtri(LOWER, PLAIN, size, *tile)


def _multiply(
    modes: str, alpha: float, left: np.ndarray, right: np.ndarray, beta: float, out: np.ndarray
) -> None:
    """``out = alpha left right + beta out``. A "T" in ``modes`` transposes that factor."""
    shape = (*out.shape, left.shape[modes[0] == "N"])
    operands = (_operand(left), _operand(right), beta, _operand(out))
    _gemm((ord(modes[0]), ord(modes[1])), shape, alpha, *operands)


def _cholesky_tile(matrix: np.ndarray, columns: slice, rows: slice) -> None:
    """Also brings its row's diagonal tile up to date, so that little is left to do alone."""
    tile, done = matrix[rows, columns], slice(columns.start)
    _multiply("NT", -1.0, matrix[rows, done], matrix[columns, done], 1.0, tile)
    _divide(tile.shape[1], len(tile), _operand(matrix[columns, columns]), _operand(tile))
    _multiply("NT", -1.0, tile, tile, 1.0, matrix[rows, rows])


def _inverse_tile(matrix: np.ndarray, panel: np.ndarray, columns: slice, rows: slice) -> None:
    """``panel`` is the factor's own, from below the diagonal."""
    moved = np.empty_like(matrix[rows, columns])
    _multiply("NN", 1.0, matrix[rows, columns.stop : rows.stop], panel, 0.0, moved)
    _multiply("NN", -1.0, moved, matrix[columns, columns], 0.0, matrix[rows, columns])


def invert_cholesky(run: Run, matrix: np.ndarray) -> bool:
    """Turn the lower triangle into that of the inverse Cholesky factor, if there is one."""
    tiles = fixed_spans(len(matrix), _TILE)
    for own in tiles:  # What lies above the diagonal may be anything, NaN included.
        matrix[own, own] = np.tril(matrix[own, own])
    for at, own in enumerate(tiles):
        if not _factorise(own.stop - own.start, _operand(matrix[own, own])):
            return False
        run(partial(_cholesky_tile, matrix, own), tiles[at + 1 :])
    for at, own in reversed(list(enumerate(tiles))):
        matrix[own, own] = np.tril(matrix[own, own])
        _invert(own.stop - own.start, _operand(matrix[own, own]))
        run(partial(_inverse_tile, matrix, matrix[own.stop :, own].copy(), own), tiles[:at:-1])
    return True


def _gram_tile(matrix: np.ndarray, panel: np.ndarray, rows: slice, columns: slice) -> None:
    product = np.empty_like(matrix[rows, columns])
    _multiply("TN", 1.0, panel, matrix[rows.start :, columns], 0.0, product)
    matrix[rows, columns] = product


def form_gram(run: Run, matrix: np.ndarray) -> None:
    """Turn the ``W`` that `invert_cholesky` left into the lower triangle of ``W^T W``."""
    tiles = fixed_spans(len(matrix), _TILE)
    for at, own in enumerate(tiles):
        run(partial(_gram_tile, matrix, matrix[own.start :, own].copy(), own), tiles[: at + 1])
