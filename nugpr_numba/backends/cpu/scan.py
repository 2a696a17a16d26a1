"""An exact search for the nearest rows that looks at whole boxes of them, in SIMD vectors.

In many columns a k-d tree must visit a good share of its leaves, and does so one row at a time.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.selection import select
from nugpr_numba.backends.cpu.simd import lanes, load, splat, store
from nugpr_numba.backends.cpu.threads import ordered_map, split_evenly

_BOX_ROWS = 32


@subroutine
def _distances_to_boxes(edges: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    for box in range(len(out)):
        out[box] = 0.0
    for column in range(len(place)):
        low, high, value = edges[0, column], edges[1, column], place[column]
        for box in range(len(out)):
            gap = max(max(low[box] - value, value - high[box]), 0.0)
            out[box] += gap * gap


@subroutine
def _keep_least(squares: np.ndarray, rows: np.ndarray, found: int, count: int) -> float:
    """Move the ``count`` least of those found to the front, and return the largest of them."""
    select(squares, rows, 0, count, found)
    largest = 0.0
    for at in range(count):
        largest = max(largest, squares[at])
    return largest


@compiled
def _scan(
    columns: np.ndarray,
    edges: np.ndarray,
    places: np.ndarray,
    floats: tuple[np.ndarray, ...],
    whole: tuple[np.ndarray, ...],
    out_squares: np.ndarray,
    out_rows: np.ndarray,
) -> None:
    (gaps, own, squares), (boxes, rows), count = floats, whole, out_rows.shape[1]
    for query in range(len(places)):
        place, found, reach = places[query], np.uintp(0), np.inf
        _distances_to_boxes(edges, place, gaps)
        for box in range(len(boxes)):
            boxes[box] = box
        # The nearest boxes go first, so that the reach soon rules most of the others out.
        select(gaps, boxes, 0, min(4 * count // _BOX_ROWS + 4, len(boxes)), len(boxes))
        for turn in range(len(boxes)):
            if gaps[turn] >= reach:
                continue
            values, first = columns[boxes[turn]], boxes[turn] * _BOX_ROWS
            for start in range(0, _BOX_ROWS, lanes(own)):
                square = splat(own, 0.0)
                for column in range(len(place)):
                    step = load(values, column * _BOX_ROWS + start) - splat(own, place[column])
                    square = square + step * step
                store(own, start, square)
            for slot in range(_BOX_ROWS):  # A branch here could not be predicted.
                squares[found], rows[found] = own[slot], first + slot
                found += np.uintp(own[slot] < reach)
            if found + _BOX_ROWS > len(rows):
                reach, found = _keep_least(squares, rows, np.intp(found), count), np.uintp(count)
        _keep_least(squares, rows, np.intp(found), count)
        for at in range(count):
            out_squares[query, at], out_rows[query, at] = squares[at], rows[at]


@dataclass(frozen=True, eq=False)
class Boxes:
    """Rows in runs of `_BOX_ROWS`, which should each be near each other."""

    columns: np.ndarray  # (boxes, columns, rows of a box). The last box is padded with infinities.
    edges: np.ndarray  # (2, columns, boxes): the least and the largest values in each box

    @classmethod
    def of(cls, places: np.ndarray) -> "Boxes":
        starts = np.arange(0, len(places), _BOX_ROWS)
        edges = [each.reduceat(places, starts).T for each in (np.minimum, np.maximum)]
        padded = np.pad(places, ((0, -len(places) % _BOX_ROWS), (0, 0)), constant_values=np.inf)
        columns = padded.reshape(len(starts), _BOX_ROWS, -1).mT
        return cls(np.ascontiguousarray(columns), np.array(edges, order="C"))

    def nearest(self, places: np.ndarray, count: int, threads: int) -> list[np.ndarray]:
        """Return the squared distances of each place's nearest rows, and those rows, in order."""
        places = np.require(places, np.float64, ["C", "W"])
        squares, rows = np.empty((len(places), count)), np.empty((len(places), count), np.int32)
        boxes, room = len(self.columns), 2 * count + _BOX_ROWS

        def scan(some: slice) -> None:
            floats = np.empty(boxes), np.empty(_BOX_ROWS), np.empty(room)
            whole = np.empty(boxes, np.int32), np.empty(room, np.int32)
            outputs = squares[some], rows[some]
            _scan(self.columns, self.edges, places[some], floats, whole, *outputs)
            order = np.argsort(squares[some], axis=1)
            for each in outputs:
                each[:] = np.take_along_axis(each, order, axis=1)

        list(ordered_map(threads, scan, split_evenly(len(places), 4.0 * self.columns.size)))
        return [squares, rows]
