"""The inner loops, which evaluate the kernel between one point and a strip of points.

A *strip* is a run of points that is rearranged for SIMD loads, and small enough to stay in the L1
cache. The kernel comes as a ``table`` with a row for each factor: it is a sum of terms, and each
term is a product of factors. See `nugpr_numba.backends.flat_kernel`.
"""

import math

import numpy as np

from nugpr_numba.backends.cpu.compiler import inlined, subroutine
from nugpr_numba.backends.cpu.elementary import evaluate
from nugpr_numba.backends.cpu.simd import MAX_LANES, lanes, load, splat, store
from nugpr_numba.backends.flat_kernel import ENDS_TERM, FAMILY, SCALE, SHAPE, FlatKernel
from nugpr_numba.backends.formulas import DOT_PRODUCT, MATERN12, MATERN32, MATERN52, RBF, Real

_STRIP_BYTES = 16 * 1024
_CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate zeros that start on a cache line, so that no SIMD load straddles two lines."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def new_strip(points: np.ndarray, rows: int | None = None) -> np.ndarray:
    """Allocate a strip for ``rows`` points, or by default for as many as suit the cache."""
    if rows is None:
        rows = min(max(_STRIP_BYTES // points.itemsize // points.shape[1], 128), 1024)
    return aligned((-(-rows // MAX_LANES) * MAX_LANES, points.shape[1]), points.dtype)


def new_gradient_sums(kernel: FlatKernel, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Allocate the ``parts`` and the ``sums`` of `add_gradients`."""
    factors, columns = kernel.weights.shape
    vectors = (3 * factors, factors * (columns + 2))
    parts, sums = (aligned((count * MAX_LANES,), dtype) for count in vectors)
    return parts, sums


@subroutine
def pack(points: np.ndarray, first: int, count: int, strip: np.ndarray) -> None:
    """Copy ``count`` points into the strip, so that a SIMD vector holds one column of several.

    Any lanes that are left over at the end repeat the last point.
    """
    width, columns = lanes(strip), points.shape[1]
    # This is one flat loop, because LLVM would unroll an inner loop over the lanes and take seconds
    # to compile it.
    for slot in range((count + width - 1) // width * width):
        source, lane = points[first + min(slot, count - 1)], slot % width
        for column in range(columns):
            strip.flat[(slot - lane) * columns + column * width + lane] = source[column]


@inlined
def _argument(
    family: int, first: int, columns: int, point: np.ndarray, strip: np.ndarray, start: int
) -> Real:
    """Compute ``q`` between ``point`` and the SIMD vector of points at ``start``.

    ``q`` is the inner product for the dot-product family, and the squared distance for the rest. It
    is taken over the ``columns`` columns that begin at ``first``.
    """
    base, width = start * len(point), lanes(strip)
    q = splat(strip, 0.0)
    if family == DOT_PRODUCT:
        for column in range(first, first + columns):
            q = q + splat(q, point[np.uintp(column)]) * load(strip, base + column * width)
    else:
        for column in range(first, first + columns):
            gap = splat(q, point[np.uintp(column)]) - load(strip, base + column * width)
            q = q + gap * gap
    return q


@inlined
def _factor(
    table: np.ndarray, factor: int, columns: int, point: np.ndarray, strip: np.ndarray, start: int
) -> tuple[Real, Real, Real]:
    """Return one factor's value and two gradients, times its scale, for the points at ``start``."""
    family = int(table[factor, FAMILY])
    q = _argument(family, factor * columns, columns, point, strip, start)
    value, slope, shape_gradient = evaluate(family, q, splat(q, table[factor, SHAPE]))
    scale = splat(q, table[factor, SCALE])
    return scale * value, scale * slope, scale * shape_gradient


@inlined
def _apply(family: int, table: np.ndarray, values: np.ndarray, count: int) -> None:
    shape, scale = splat(values, table[0, SHAPE]), splat(values, table[0, SCALE])
    for start in range(0, count, lanes(values)):
        store(values, start, scale * evaluate(family, load(values, start), shape)[0])


@subroutine
def _to_values(table: np.ndarray, values: np.ndarray, count: int) -> None:
    """Replace each ``q`` by the value of a kernel of one factor.

    Each usual family gets a loop of its own, which is a tenth faster for having no branch.
    """
    family = int(table[0, FAMILY])
    if family == RBF:
        _apply(np.intp(RBF), table, values, count)
    elif family == MATERN12:
        _apply(np.intp(MATERN12), table, values, count)
    elif family == MATERN32:
        _apply(np.intp(MATERN32), table, values, count)
    elif family == MATERN52:
        _apply(np.intp(MATERN52), table, values, count)
    else:
        _apply(family, table, values, count)


@subroutine
def fill_row(
    table: np.ndarray, point: np.ndarray, strip: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Write ``k(point, strip[:count])`` to ``out``.

    Whole SIMD vectors are written, so ``out`` must be as long as the strip.
    """
    columns, width = len(point) // len(table), lanes(strip)
    if len(table) == 1:
        family = int(table[0, FAMILY])
        # In two short loops, the processor overlaps more iterations than in one long one.
        for start in range(0, count, width):
            store(out, start, _argument(family, 0, columns, point, strip, start))
        _to_values(table, out, count)
        return
    for start in range(0, count, width):
        value, term = splat(strip, 0.0), splat(strip, 1.0)
        for factor in range(len(table)):
            term = term * _factor(table, factor, columns, point, strip, start)[0]
            if table[factor, ENDS_TERM]:
                value, term = value + term, splat(strip, 1.0)
        store(out, start, value)


@inlined
def _add_gradients_of_one_factor(
    table: np.ndarray,
    point: np.ndarray,
    strip: np.ndarray,
    count: int,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """With no product rule to follow, each sum stays in registers for the whole strip."""
    columns, width, family = len(point), lanes(strip), int(table[0, FAMILY])
    shape, scale = splat(strip, table[0, SHAPE]), splat(strip, table[0, SCALE])
    at_shape, at_scale = columns * width, (columns + 1) * width
    for start in range(0, count, width):
        q = _argument(family, 0, columns, point, strip, start)
        value, slope, shape_gradient = evaluate(family, q, shape)
        amount = scale * load(weights, start)
        store(sums, at_shape, load(sums, at_shape) + amount * shape_gradient)
        store(sums, at_scale, load(sums, at_scale) + amount * value)
        store(weights, start, (amount + amount) * slope)
    for column in range(columns):
        own, sum_ = splat(strip, point[np.uintp(column)]), load(sums, column * width)
        for start in range(0, count, width):
            gap = own - load(strip, start * columns + column * width)
            sum_ = sum_ + load(weights, start) * gap * gap
        store(sums, column * width, sum_)


@subroutine
def add_gradients(
    table: np.ndarray,
    point: np.ndarray,
    strip: np.ndarray,
    count: int,
    weights: np.ndarray,
    in_point: bool,
    parts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the weighted derivatives of ``k(point, strip[:count])`` to ``sums``, lane by lane.

    ``sums`` holds (factors, columns + 2) SIMD vectors. For each factor, the first ``columns`` are
    the derivatives in each log weight, or in each coordinate of the point if ``in_point`` is set.
    The last two are the derivatives in the log shape and the log scale. ``parts`` is scratch space
    for (factors, 3) vectors. ``weights`` must be zero from ``count`` to the end of its last vector,
    and may be overwritten unless ``in_point`` is set.
    """
    factors, width = len(table), lanes(strip)
    columns = len(point) // factors
    if factors == 1 and not in_point and table[0, FAMILY] != DOT_PRODUCT:
        _add_gradients_of_one_factor(table, point, strip, count, weights, sums)
        return
    for start in range(0, count, width):
        # The product rule takes two passes. The forward pass multiplies each factor's derivatives
        # by the factors before it in its term.
        before = load(weights, start)
        for factor in range(factors):
            value, slope, shape_gradient = _factor(table, factor, columns, point, strip, start)
            store(parts, 3 * factor * width, value)
            store(parts, (3 * factor + 1) * width, before * slope)
            store(parts, (3 * factor + 2) * width, before * shape_gradient)
            before = load(weights, start) if table[factor, ENDS_TERM] else before * value

        # The backward pass multiplies them by the factors after it. Dividing the whole term by the
        # factor would be shorter, but a factor may be zero.
        after = splat(strip, 1.0)
        for factor in range(factors - 1, -1, -1):
            if table[factor, ENDS_TERM]:
                after = splat(strip, 1.0)
            slope = after * load(parts, (3 * factor + 1) * width)
            at = (factor * (columns + 2) + columns) * width
            store(sums, at, load(sums, at) + after * load(parts, (3 * factor + 2) * width))
            after = after * load(parts, 3 * factor * width)
            if factor == 0 or table[factor - 1, ENDS_TERM]:
                # `after` is now the value of the whole term, which is also its derivative in the
                # log scale of any of its factors.
                for member in range(factor, factors):
                    at = (member * (columns + 2) + columns + 1) * width
                    store(sums, at, load(sums, at) + after * load(weights, start))
                    if table[member, ENDS_TERM]:
                        break

            is_dot = table[factor, FAMILY] == DOT_PRODUCT
            if is_dot and not in_point:
                continue
            if not is_dot:
                slope = slope + slope
            for column in range(factor * columns, (factor + 1) * columns):
                change = load(strip, start * len(point) + column * width)
                if not is_dot:
                    change = splat(strip, point[np.uintp(column)]) - change
                    if not in_point:
                        change = change * change
                at = (column + 2 * factor) * width
                store(sums, at, load(sums, at) + slope * change)
