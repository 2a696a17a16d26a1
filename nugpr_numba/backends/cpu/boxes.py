"""A search for the nearest rows in a tree of boxes, each of which holds `_FAN` rows or boxes.

In many columns a search must visit a good fraction of the leaves. A k-d tree does so one row and
one cut at a time. Here the distances to all that a box holds are found together, in SIMD vectors.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.cpu.bisection import cut_groups
from nugpr_numba.backends.cpu.compiler import compiled, inlined, subroutine
from nugpr_numba.backends.cpu.selection import select
from nugpr_numba.backends.cpu.simd import (
    at_most,
    lanes,
    larger,
    least,
    load,
    lowest_bit,
    splat,
    store,
)
from nugpr_numba.backends.threads import ordered_map, split_evenly

_FAN = 32
_FARTHEST = float(np.finfo(np.float64).max)  # Infinity is kept for padding and for visited boxes.


@inlined
def _measure_boxes(edges: np.ndarray, point: np.ndarray, out: np.ndarray) -> None:
    """Write the squared distance to each box. Those of padding are infinite."""
    for start in range(0, _FAN, lanes(out)):
        square = zero = splat(out, 0.0)
        for column in range(len(point)):
            value, at = splat(out, point[column]), 2 * column * _FAN + start
            gap = larger(larger(load(edges, at) - value, value - load(edges, at + _FAN)), zero)
            square = square + gap * gap
        store(out, start, square)


@inlined
def _take_nearest(squares: np.ndarray, reach: float) -> int:
    """Return the nearest box, and mark it as visited. Return -1 if none is within reach."""
    nearest, bits = reach, 0
    for start in range(0, _FAN, lanes(squares)):
        nearest = min(nearest, least(load(squares, start)))
    for start in range(0, _FAN, lanes(squares)):
        bits |= at_most(load(squares, start), splat(squares, nearest)) << start
    if not bits:
        return -1
    squares[lowest_bit(bits)] = np.inf
    return lowest_bit(bits)


@inlined
def _measure_rows(leaf: np.ndarray, point: np.ndarray, reach: float, out: np.ndarray) -> int:
    """Write the squared distance to each row, and return a bit for each that is within reach."""
    bits = 0
    for start in range(0, _FAN, lanes(out)):
        square = splat(out, 0.0)
        for column in range(len(point)):
            step = load(leaf, column * _FAN + start) - splat(out, point[column])
            square = square + step * step
        store(out, start, square)
        bits |= at_most(square, splat(out, reach)) << start
    return bits


@subroutine
def _keep_least(squares: np.ndarray, rows: np.ndarray, found: int, count: int) -> float:
    """Move the ``count`` least of those found to the front, and return the largest of them."""
    select(squares, rows, 0, count, found)
    largest = 0.0
    for at in range(count):
        largest = max(largest, squares[at])
    return largest


@compiled
def _search(
    tree: tuple[np.ndarray, np.ndarray, np.ndarray],
    coords: np.ndarray,
    shrinkage: float,
    scratch: tuple[np.ndarray, ...],
    out_squares: np.ndarray,
    out_rows: np.ndarray,
) -> None:
    """Go depth first, and into the nearest box first, so that the reach soon rules the rest out."""
    (leaves, edges, starts), (gaps, squares, rows, trail) = tree, scratch
    count, depth = out_rows.shape[1], len(starts)
    for query in range(len(coords)):
        point, reach, found, full, level = coords[query], _FARTHEST, 0, count, 0
        trail[0] = 0
        _measure_boxes(edges[0], point, gaps[0])
        while level >= 0:
            slot = _take_nearest(gaps[level], reach * shrinkage)
            box = trail[level] * _FAN + slot
            if slot < 0:
                level -= 1
            elif level + 1 < depth:
                level += 1
                trail[level] = box
                _measure_boxes(edges[starts[level] + box], point, gaps[level])
            else:
                bits = _measure_rows(leaves[box], point, reach, gaps[depth])
                while bits:
                    slot, end = lowest_bit(bits), np.uintp(found)
                    squares[end], rows[end] = gaps[depth, np.uintp(slot)], box * _FAN + slot
                    bits, found = bits & (bits - 1), found + 1
                if found >= full:
                    # A tie must not count, or a heap of equal rows would be searched to its end.
                    reach = np.nextafter(_keep_least(squares, rows, found, count), -1.0)
                    found, full = count, count + count // 2 + 1
        for at in range(found, count):  # Only a distance that overflows leaves too few.
            squares[at], rows[at] = np.inf, at
        _keep_least(squares, rows, max(found, count), count)
        for at in range(count):
            out_squares[query, at], out_rows[query, at] = squares[at], rows[at]


def _compact_order(coords: np.ndarray, threads: int) -> np.ndarray:
    """Order the rows so that each run of a power of `_FAN` has a small bounding box."""
    order, low, high = np.arange(len(coords)), np.array([0]), np.array([len(coords)])
    while (is_open := high - low > _FAN).any():
        low, high = low[is_open], high[is_open]
        run = _FAN ** (np.log2(high - low - 0.5) // np.log2(_FAN)).astype(int)
        cut = low + ((high - low - 1) // run + 1) // 2 * run
        cut_groups(coords, order, np.column_stack([low, cut, high]), threads, by_column=True)
        low, high = np.column_stack([low, cut]).ravel(), np.column_stack([cut, high]).ravel()
    return order


@compiled
def _fill_leaves(
    coords: np.ndarray, order: np.ndarray, leaves: np.ndarray, edges: np.ndarray
) -> None:
    """Lay these rows out in leaves, padded with NaN, and write each leaf's two corners."""
    for leaf in range(len(leaves)):
        count = min(_FAN, len(order) - leaf * _FAN)
        for slot in range(_FAN):
            point = coords[order[leaf * _FAN + min(slot, count - 1)]]
            for column in range(len(point)):
                leaves[leaf, column, slot] = point[column]
        for column in range(coords.shape[1]):
            values, low, high = leaves[leaf, column], np.inf, np.inf
            for start in range(0, _FAN, lanes(values)):
                low, high = (
                    min(low, least(load(values, start))),
                    min(high, least(-load(values, start))),
                )
            edges[leaf, column, 0], edges[leaf, column, 1] = low, -high
            for slot in range(count, _FAN):
                values[slot] = np.nan


def _in_boxes(edges: np.ndarray) -> np.ndarray:
    """From (boxes, columns, 2) to (boxes of those, columns, 2, `_FAN`), padded with empty boxes."""
    padding = np.broadcast_to([np.inf, -np.inf], (-len(edges) % _FAN, *edges.shape[1:]))
    grouped = np.concatenate([edges, padding]).reshape(-1, _FAN, *edges.shape[1:])
    return np.ascontiguousarray(np.moveaxis(grouped, 1, -1))


@dataclass(frozen=True, eq=False)
class Boxes:
    order: np.ndarray  # The rows, leaf after leaf
    leaves: np.ndarray  # (leaves, columns, rows of a leaf)
    # (boxes of boxes, columns, 2, boxes in one): the least and largest values. The root is first.
    edges: np.ndarray
    starts: np.ndarray  # Where each level begins in ``edges``

    @classmethod
    def of(cls, coords: np.ndarray, threads: int) -> "Boxes":
        coords = np.require(coords, np.float64, ["C", "W"])
        order = _compact_order(coords, threads)
        shape = -(-len(order) // _FAN), coords.shape[1]
        leaves, edges = np.empty((*shape, _FAN)), np.empty((*shape, 2))

        def fill(some: slice) -> None:
            rows = order[some.start * _FAN : some.stop * _FAN]
            _fill_leaves(coords, rows, leaves[some], edges[some])

        list(ordered_map(threads, fill, split_evenly(len(leaves), 100.0 * leaves[0].size)))
        levels = [_in_boxes(edges)]
        while len(top := levels[0]) > 1:
            corners = top[:, :, 0].min(axis=2), top[:, :, 1].max(axis=2)
            levels.insert(0, _in_boxes(np.stack(corners, axis=2)))
        return cls(order, leaves, np.concatenate(levels), np.cumsum([0, *map(len, levels[:-1])]))

    def nearest(
        self, coords: np.ndarray, count: int, threads: int, slack: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared distances of each point's nearest rows, and those rows, in order.

        Each may be farther than the true one by the fraction ``slack``.
        """
        coords = np.require(coords, np.float64, ["C", "W"])
        squares, rows = np.empty((len(coords), count)), np.empty((len(coords), count), np.int32)
        tree, depth, room = (
            (self.leaves, self.edges, self.starts),
            len(self.starts),
            2 * count + _FAN,
        )

        def search(some: slice) -> None:
            scratch = (
                np.empty((depth + 1, _FAN)),
                np.empty(room),
                np.empty(room, np.int32),
                np.empty(depth, np.intp),
            )
            _search(tree, coords[some], (1.0 + slack) ** -2, scratch, squares[some], rows[some])
            ranking = np.argsort(squares[some], axis=1)
            ranking += count * np.arange(len(ranking))[:, None]
            squares[some], rows[some] = (
                squares[some].take(ranking),
                self.order.take(rows[some].take(ranking)),
            )

        list(ordered_map(threads, search, split_evenly(len(coords), 5000.0 * count)))
        return squares, rows
