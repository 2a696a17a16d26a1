"""Kernel values from ``|a|^2 + |b|^2 - 2 a.b``, which takes half the arithmetic of the differences.

That form rounds a squared distance by the size of the squared norms, and the kernel's slope passes
the error on. So it serves only under long lengthscales, which is where refinement works hardest.
"""

import numpy as np

from nugpr_numba.backends.cpu.compiler import subroutine
from nugpr_numba.backends.cpu.simd import lanes, larger, load, splat, store
from nugpr_numba.backends.cpu.strips import to_values
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.kernels.formulas import evaluate

_FEWEST_COLUMNS = 6  # With fewer, it is no faster.
_MOST_ROUNDINGS = 2.0  # About as many as the exponential makes anyway


def left_norms(kernel: FlatKernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the squared norms of ``left`` if this form suits, and otherwise none of them.

    Only ``right`` decides, so that no query has a bearing on another. A far query is rounded more,
    but its slope is smaller by still more.
    """
    if len(kernel.table) == 1 and kernel.is_stationary and right.shape[1] >= _FEWEST_COLUMNS:
        steepest = -evaluate(int(kernel.families[0]), 0.0, float(kernel.shapes[0]))[1]
        if steepest * float(np.einsum("ij,ij->i", right, right).max()) < _MOST_ROUNDINGS:
            return np.einsum("ij,ij->i", left, left)
    return np.empty(0, left.dtype)


@subroutine
def prepare_strip(strip: np.ndarray, count: int, norms: np.ndarray) -> None:
    """Write the squared norms of the strip's points, and multiply those points by -2."""
    columns, width = strip.shape[1], lanes(strip)
    for start in range(0, count, width):
        square = splat(strip, 0.0)
        for at in range(start * columns, (start + width) * columns, width):
            square = square + load(strip, at) * load(strip, at)
            store(strip, at, splat(strip, -2.0) * load(strip, at))
        store(norms, start, square)


@subroutine
def fill_two_rows(
    table: np.ndarray,
    points: tuple[np.ndarray, np.ndarray],
    own_norms: tuple[float, float],
    strip: np.ndarray,
    count: int,
    norms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do as `fill_row` does for each of two points, with one pass over a prepared strip."""
    (one, other), columns, width = points, strip.shape[1], lanes(strip)
    least = splat(strip, 1e-30)  # A floor of zero would take two instructions.
    for start in range(0, count, width):
        q = load(norms, start) + splat(least, own_norms[0])
        other_q = load(norms, start) + splat(least, own_norms[1])
        for column in range(columns):
            values = load(strip, start * columns + column * width)
            q = q + splat(q, one[np.uintp(column)]) * values
            other_q = other_q + splat(q, other[np.uintp(column)]) * values
        store(out[0], start, larger(least, q))
        store(out[1], start, larger(least, other_q))
    to_values(table, out[0], count)
    to_values(table, out[1], count)
