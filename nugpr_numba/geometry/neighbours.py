"""Searches for the nearest rows, by k-d trees or by a scan of their leaves."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

_TREES_AT_ONCE = 3  # Each tree is half the size of the last, so more would only wait for the first.
# Within these sizes a scan is 1.2 to 3 times as fast as the tree. Its cost grows with the rows.
_SCANNED_ROWS, _SCANNED_COLUMNS, _FEWEST_SCANNED = range(2000, 120_000), 4, 128


def _tree(places: np.ndarray) -> cKDTree:
    return cKDTree(places, leafsize=32, balanced_tree=False)


def query_tree(
    tree: cKDTree, places: np.ndarray, count: int, threads: int, slack: float = 0.0
) -> np.ndarray:
    """The ``count`` nearest rows of each place.

    SciPy's own ``workers`` write on into freed memory after Ctrl-C, so the threads are ours.
    """

    def query(part: np.ndarray) -> np.ndarray:
        return tree.query(part, count, slack)[1].reshape(len(part), count)

    if threads == 1:
        return query(places)
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(query, np.array_split(places, threads))))


def _query(tree: cKDTree, places: np.ndarray, count: int, threads: int) -> np.ndarray:
    workers = threads if len(places) * count > 4096 else 1
    return query_tree(tree, places, count, workers).astype(np.int32)


class NeighbourSearch:
    def __init__(self, places: np.ndarray) -> None:
        self.places, self._tree = places, _tree(places)

    def nearest(self, places: np.ndarray, count: int, threads: int) -> np.ndarray:
        """Return each place's ``count`` nearest rows (all rows, if fewer), nearest first."""
        rows, columns = self.places.shape
        is_suited = rows in _SCANNED_ROWS and columns >= _SCANNED_COLUMNS and count < rows
        if not is_suited or len(places) < _FEWEST_SCANNED:
            return _query(self._tree, places, min(count, rows), threads)
        squares, found = self._boxes.nearest(places, count + 1, threads)
        nearest = self.path[found[:, :-1]].astype(np.int32)
        # The tree settles a tie for the last place, so that the batch has no bearing on an answer.
        if len(tied := np.flatnonzero(squares[:, -1] <= squares[:, -2] * (1 + 1e-12))):
            nearest[tied] = _query(self._tree, places[tied], count, threads)
        return nearest

    @cached_property
    def _boxes(self) -> Any:
        from nugpr_numba.backends.cpu.scan import Boxes  # A tiny fit never loads Numba.

        return Boxes.of(self.places[self.path])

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

    def rough_rank(self, places: np.ndarray) -> np.ndarray:
        """Estimate where new places would come along the path, from a roughly nearest row."""
        return self.rank[self._tree.query(places, eps=100.0)[1]]


def earlier_neighbours(
    places: np.ndarray, centres: np.ndarray, limits: np.ndarray, count: int, threads: int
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
        earlier = places[: limits[members].max()]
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
