"""Compiled loops that cut groups of rows in two, across the direction in which they spread most."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled, subroutine
from nugpr_numba.backends.cpu.selection import select
from nugpr_numba.backends.cpu.threads import ordered_map, split

_SAMPLE = 256
_POWER_STEPS = 5


@subroutine
def _widest_direction(places: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> None:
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
    for _ in range(_POWER_STEPS):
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
    places: np.ndarray, bounds: np.ndarray, vectors: np.ndarray, keys: np.ndarray, rows: np.ndarray
) -> None:
    for group in range(len(bounds)):
        low, cut, high = bounds[group, 0], bounds[group, 1], bounds[group, 2]
        _widest_direction(places, rows[low:high], vectors)
        for at in range(low, high):
            place, along = places[rows[at]], 0.0
            for column in range(len(place)):
                along += place[column] * vectors[0, column]
            keys[at] = along
        select(keys, rows, low, cut, high)


def cut_groups(places: np.ndarray, rows: np.ndarray, bounds: np.ndarray, threads: int) -> None:
    """Reorder ``rows[low:high]``, for each (low, cut, high) of ``bounds``, into two sides."""
    keys = np.empty(len(rows))

    def cut(groups: slice) -> None:
        _cut_groups(places, bounds[groups], np.empty((3, places.shape[1])), keys, rows)

    list(ordered_map(threads, cut, split((bounds[:, 2] - bounds[:, 0]) * 500.0)))
