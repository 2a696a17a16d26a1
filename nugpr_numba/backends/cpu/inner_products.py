"""Kernel values from ``|a|^2 + |b|^2 - 2 a.b``, which takes half the arithmetic of the differences.

That form rounds a squared distance by the size of the squared norms, and the kernel's gradient
passes the error on. So it serves only under long lengthscales, which is where refinement works
hardest.
"""

import numpy as np

from nugpr_numba.backends import formulas
from nugpr_numba.backends.cpu.compiler import inlined, subroutine
from nugpr_numba.backends.cpu.elementary import evaluate, evaluate_nearby
from nugpr_numba.backends.cpu.simd import lanes, larger, load, splat, store
from nugpr_numba.backends.flat_kernel import FAMILY, SHAPE, FlatKernel
from nugpr_numba.backends.formulas import MATERN32, MATERN52, RBF

_FEWEST_COLUMNS = 6  # With fewer, it is no faster.
_MOST_ROUNDINGS = 2.0  # About as many as the exponential makes anyway
# A point with a smaller squared norm is so near all of the strip that no exponent is under -30.
_NEARBY_NORM = 16.0


def left_norms(kernel: FlatKernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the squared norms of ``left`` if this form suits, and otherwise none of them.

    Only ``right`` decides, so that no query has a bearing on another. A far query is rounded more,
    but its gradient is smaller by still more.
    """
    if len(kernel.table) == 1 and kernel.is_stationary and right.shape[1] >= _FEWEST_COLUMNS:
        steepest = -formulas.evaluate(int(kernel.families[0]), 0.0, float(kernel.shapes[0]))[1]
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


@inlined
def _apply_nearby(family: int, values: np.ndarray, count: int) -> None:
    for start in range(0, count, lanes(values)):
        store(values, start, evaluate_nearby(family, load(values, start), splat(values, 1.0))[0])


@subroutine
def _to_unit_values(table: np.ndarray, values: np.ndarray, count: int, own_norm: float) -> None:
    """Replace each ``q`` by its value. A nearby point needs no guard against underflow."""
    family, is_nearby = int(table[0, FAMILY]), own_norm < _NEARBY_NORM
    if is_nearby and family == RBF:
        _apply_nearby(np.intp(RBF), values, count)
    elif is_nearby and family == MATERN32:
        _apply_nearby(np.intp(MATERN32), values, count)
    elif is_nearby and family == MATERN52:
        _apply_nearby(np.intp(MATERN52), values, count)
    else:
        shape = splat(values, table[0, SHAPE])
        for start in range(0, count, lanes(values)):
            store(values, start, evaluate(family, load(values, start), shape)[0])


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
    """Do as `fill_row` does for each of two points, with one pass over a prepared strip.

    The values lack the kernel's scale, which is cheaper to put on the vectors.
    """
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
    _to_unit_values(table, out[0], count, own_norms[0])
    _to_unit_values(table, out[1], count, own_norms[1])
