"""The inner loops: one point against a strip of points that is packed to stay in the L1 cache."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import inlined, subroutine
from nugpr_numba.backends.cpu.elementary import evaluate
from nugpr_numba.backends.cpu.simd import MAX_LANES, lanes, load, splat, store
from nugpr_numba.kernels.flat import ENDS_TERM, FAMILY, SCALE, SHAPE
from nugpr_numba.kernels.formulas import DOT_PRODUCT, Real

_STRIP_BYTES = 16 * 1024
_CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def new_strip(points: np.ndarray, rows: int | None = None) -> np.ndarray:
    """Room for ``rows`` packed points; by default, for as many as suit the cache."""
    if rows is None:
        rows = min(max(_STRIP_BYTES // points.itemsize // points.shape[1], 128), 1024)
    return aligned((-(-rows // MAX_LANES) * MAX_LANES, points.shape[1]), points.dtype)


@subroutine
def pack(points: np.ndarray, first: int, count: int, strip: np.ndarray) -> None:
    """Lay points out one vector a column. Lanes past the last point repeat it."""
    width, columns = lanes(strip), points.shape[1]
    # One flat loop: LLVM would unroll a loop over the lanes, and take seconds to compile it.
    for slot in range((count + width - 1) // width * width):
        source, lane = points[first + min(slot, count - 1)], slot % width
        for column in range(columns):
            strip.flat[(slot - lane) * columns + column * width + lane] = source[column]


@inlined
def _argument(
    family: int, first: int, columns: int, point: np.ndarray, strip: np.ndarray, start: int
) -> Real:
    """A family's ``q``, over the columns from ``first``, against the points at ``start``."""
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
    """`evaluate` for one factor, scaled, against the vector of points at ``start``."""
    family = int(table[factor, FAMILY])
    q = _argument(family, factor * columns, columns, point, strip, start)
    value, slope, shape_slope = evaluate(family, q, splat(q, table[factor, SHAPE]))
    scale = splat(q, table[factor, SCALE])
    return scale * value, scale * slope, scale * shape_slope


@subroutine
def fill_row(
    table: np.ndarray, point: np.ndarray, strip: np.ndarray, count: int, out: np.ndarray
) -> None:
    """``k(point, strip[:count])``. Writes whole vectors, so ``out`` is as long as the strip."""
    columns, width = len(point) // len(table), lanes(strip)
    if len(table) == 1:
        family = int(table[0, FAMILY])
        shape, scale = splat(strip, table[0, SHAPE]), splat(strip, table[0, SCALE])
        # In two short loops, the processor overlaps more iterations than in one long one.
        for start in range(0, count, width):
            store(out, start, _argument(family, 0, columns, point, strip, start))
        for start in range(0, count, width):
            store(out, start, scale * evaluate(family, load(out, start), shape)[0])
        return
    for start in range(0, count, width):
        value, term = splat(strip, 0.0), splat(strip, 1.0)
        for factor in range(len(table)):
            term = term * _factor(table, factor, columns, point, strip, start)[0]
            if table[factor, ENDS_TERM]:
                value, term = value + term, splat(strip, 1.0)
        store(out, start, value)


@subroutine
def add_slopes(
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

    ``sums`` holds (factors, columns + 2) vectors: the derivatives in each log weight, or in each
    coordinate if ``in_point``; then in the log shape and the log scale. ``parts`` is room for
    (factors, 3) vectors. ``weights`` is zero from ``count`` to the end of its last vector.
    """
    factors, width = len(table), lanes(strip)
    columns = len(point) // factors
    for start in range(0, count, width):
        # Forwards: each factor's derivatives, times the factors before it in its term.
        before = load(weights, start)
        for factor in range(factors):
            value, slope, shape_slope = _factor(table, factor, columns, point, strip, start)
            store(parts, 3 * factor * width, value)
            store(parts, (3 * factor + 1) * width, before * slope)
            store(parts, (3 * factor + 2) * width, before * shape_slope)
            before = load(weights, start) if table[factor, ENDS_TERM] else before * value

        # Backwards: times the factors after it. No division, since a factor may be zero.
        after = splat(strip, 1.0)
        for factor in range(factors - 1, -1, -1):
            if table[factor, ENDS_TERM]:
                after = splat(strip, 1.0)
            slope = after * load(parts, (3 * factor + 1) * width)
            at = (factor * (columns + 2) + columns) * width
            store(sums, at, load(sums, at) + after * load(parts, (3 * factor + 2) * width))
            after = after * load(parts, 3 * factor * width)
            if factor == 0 or table[factor - 1, ENDS_TERM]:
                # The term's value, which is the derivative in the log scale of all its factors.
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
