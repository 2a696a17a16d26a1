"""Searches for the nearest rows, by a k-d tree, or for many places by a tree of boxes."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

_TREES_AT_ONCE = 3  # Each tree is half the size of the last, so more would only wait for the first.
# Boxes are searched 2 to 4 times as fast as the k-d tree, but must first be built. What one place
# saves pays for so many rows of that, times the square of the columns.
_ROWS_PAID_FOR = 8
_FEWEST_BOXED_ROWS, _FEWEST_BOXED_QUERIES = 2000, 16
_MOST_BOXED_BYTES = 128 << 20  # Boxes hold a copy of the places.


def _tree(coords: np.ndarray) -> cKDTree:
    return cKDTree(coords, leafsize=32, balanced_tree=False)


def _query(tree: cKDTree, coords: np.ndarray, count: int, threads: int) -> np.ndarray:
    """The ``count`` nearest rows of each place.

    SciPy's own ``workers`` write on into freed memory after Ctrl-C, so the threads are ours.
    """

    def query(part: np.ndarray) -> np.ndarray:
        return tree.query(part, count)[1].reshape(len(part), count).astype(np.int32)

    if threads == 1 or len(coords) * count <= 4096:
        return query(coords)
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(query, np.array_split(coords, threads))))


class NeighbourSearch:
    def __init__(self, coords: np.ndarray) -> None:
        self.coords, self._tree = coords, _tree(coords)
        self._boxes: Any = None

    def nearest(self, coords: np.ndarray, count: int, threads: int) -> np.ndarray:
        """Return each place's ``count`` nearest rows (all rows, if fewer), nearest first."""
        rows, columns = self.coords.shape
        paid_for = _ROWS_PAID_FOR * len(coords) * columns**2
        is_worth_it = _FEWEST_BOXED_ROWS <= rows <= paid_for
        if self._boxes is None and is_worth_it and self.coords.nbytes <= _MOST_BOXED_BYTES:
            from nugpr_numba.backends.cpu.boxes import Boxes  # A tiny fit never loads Numba.

            self._boxes = Boxes.of(self.coords, threads)
        if self._boxes is None or count >= rows or len(coords) < _FEWEST_BOXED_QUERIES:
            return _query(self._tree, coords, min(count, rows), threads)
        squares, found = self._boxes.nearest(coords, count + 1, threads)
        nearest = found[:, :-1]
        # The tree settles a tie for the last place, so that the batch has no bearing on an answer.
        if len(tied := np.flatnonzero(squares[:, -1] <= squares[:, -2] * (1 + 1e-12))):
            nearest[tied] = _query(self._tree, coords[tied], count, threads)
        return nearest

    @property
    def path(self) -> np.ndarray:
        """All rows in the tree's own order, in which consecutive rows tend to be close."""
        return self._tree.indices

    @cached_property
    def rank(self) -> np.ndarray:
        """Each row's position along the path."""
        rank = np.empty(len(self.path), np.int32)
        rank[self.path] = np.arange(len(rank), dtype=np.int32)
        return rank

    def rough_rank(self, coords: np.ndarray) -> np.ndarray:
        """Estimate where new places would come along the path, from a roughly nearest row."""
        return self.rank[self._tree.query(coords, eps=100.0)[1]]


def earlier_neighbours(
    coords: np.ndarray, centres: np.ndarray, limits: np.ndarray, count: int, threads: int
) -> np.ndarray:
    """Find each centre's ``count`` nearest rows within ``places[:limit]``, padded with -1.

    A tree for every limit would be too slow, so limits within a factor of two share one. About half
    or more of the rows that it finds come before the limit, and the rest are discarded.
    """
    index = np.full((len(centres), count), -1, np.int32)
    octaves = np.frexp(limits)[1]

    def search(octave: int) -> None:
        members = np.flatnonzero((octaves == octave) & (limits > 0))
        # The tree answers few queries, so it is built in the quickest way.
        earlier = coords[: limits[members].max()]
        tree = cKDTree(earlier, leafsize=128, balanced_tree=False, compact_nodes=False)
        for some in np.array_split(members, len(members) // 8192 + 1):
            found = _query(tree, centres[some], min(3 * count, tree.n), threads)
            is_late = found >= limits[some, None]
            found[is_late] = -1
            first = np.argsort(is_late, axis=1, kind="stable")[:, :count]
            index[some, : first.shape[1]] = np.take_along_axis(found, first, axis=1)

    with ThreadPoolExecutor(min(threads, _TREES_AT_ONCE)) as pool:
        list(pool.map(search, np.unique(octaves[limits > 0])[::-1]))
    return index
