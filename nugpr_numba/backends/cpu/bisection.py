"""Compiled loops that cut groups of rows in two, across the direction in which they spread most."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.selection import select
from nugpr_numba.backends.cpu.threads import ordered_map, split

_SAMPLE = 256
_POWER_STEPS = 5


@subroutine
def _widest_direction(places: np.ndarray, rows: np.ndarray, steps: int, vectors: np.ndarray) -> None:
    """Write roughly the first principal axis of these rows to ``vectors[0]``.

    A few steps of power iteration on a sample, from its widest column, are enough to choose a cut.
    """
    direction, mean, image = vectors[0], vectors[1], vectors[2]
    columns, stride = places.shape[1], len(rows) // _SAMPLE + 1
    count, widest, most = (len(rows) + stride - 1) // stride, 0, 0.0
    for column in range(columns):
        # Offsets from one row keep the digits of a group that lies far from the centre.
        origin, total, squares = places[rows[0], column], 0.0, 0.0
        for at in range(0, len(rows), stride):
            offset = places[rows[at], column] - origin
            total, squares = total + offset, squares + offset * offset
        mean[column], direction[column] = origin + total / count, 0.0
        if squares - total * total / count > most:
            widest, most = column, squares - total * total / count
    direction[widest] = 1.0
    for _ in range(steps):
        for column in range(columns):
            image[column] = 0.0
        for at in range(0, len(rows), stride):
            place, along = places[rows[at]], 0.0
            for column in range(columns):
                along += (place[column] - mean[column]) * direction[column]
            for column in range(columns):
                image[column] += along * (place[column] - mean[column])
        for column in range(columns):
            direction[column] = image[column] / max(most, 1.0)


@compiled
def _cut_groups(
    places: np.ndarray, bounds: np.ndarray, steps: int, vectors: np.ndarray, keys: np.ndarray, rows: np.ndarray
) -> None:
    for group in range(len(bounds)):
        low, cut, high = bounds[group, 0], bounds[group, 1], bounds[group, 2]
        _widest_direction(places, rows[low:high], steps, vectors)
        for at in range(low, high):
            place, along = places[rows[at]], 0.0
            for column in range(len(place)):
                along += place[column] * vectors[0, column]
            keys[at] = along
        select(keys, rows, low, cut, high)


def cut_groups(places: np.ndarray, rows: np.ndarray, bounds: np.ndarray, threads: int, by_column: bool = False) -> None:
    """Reorder ``rows[low:high]``, for each (low, cut, high) of ``bounds``, into two sides.

    ``by_column`` cuts across the widest column, which keeps the sides' bounding boxes apart.
    """
    keys, steps = np.empty(len(rows)), 0 if by_column else _POWER_STEPS

    def cut(groups: slice) -> None:
        _cut_groups(places, bounds[groups], steps, np.empty((3, places.shape[1])), keys, rows)

    list(ordered_map(threads, cut, split((bounds[:, 2] - bounds[:, 0]) * 500.0)))
