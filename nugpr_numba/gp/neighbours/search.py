"""Finds the nearest rows, by a k-d tree, or for many queries by a tree of boxes."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from nugpr_numba.backends.host import box_tree

# None of these numbers changes an answer.
_TREES_AT_ONCE = 3  # Each tree is half the size of the last, so more would only wait for the first.
# Boxes are searched 2 to 4 times as fast as the k-d tree, but must first be built. What one query
# saves pays for so many rows of that, times the square of the columns.
_ROWS_PAID_FOR = 8
_FEWEST_BOXED_ROWS, _FEWEST_BOXED_QUERIES = 2000, 16
_MOST_BOXED_BYTES = 128 << 20  # Boxes hold a copy of the coordinates.


class NeighbourSearch:
    """Searches rows by their search coordinates. Each tree is built when it is first needed."""

    def __init__(self, coords: np.ndarray, has_few_queries: bool = False) -> None:
        """With few queries, the k-d tree is built in the quickest way, and is slower to search."""
        self.coords, self._has_few_queries = coords, has_few_queries
        self._boxes: Any = None

    @cached_property
    def _tree(self) -> cKDTree:
        if self._has_few_queries:
            return cKDTree(self.coords, leafsize=128, balanced_tree=False, compact_nodes=False)
        return cKDTree(self.coords, leafsize=32, balanced_tree=False)

    def boxes(self, threads: int) -> Any:
        if self._boxes is None:
            self._boxes = box_tree(self.coords, threads)
        return self._boxes

    def _by_tree(self, queries: np.ndarray, count: int, threads: int) -> np.ndarray:
        """SciPy's own ``workers`` write on into freed memory after Ctrl-C, so we bring threads."""
        tree = self._tree

        def query(part: np.ndarray) -> np.ndarray:
            return tree.query(part, count)[1].reshape(len(part), count).astype(np.int32)

        if threads == 1 or len(queries) * count <= 4096:
            return query(queries)
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(query, np.array_split(queries, threads))))

    def _do_boxes_pay(self, queries: int) -> bool:
        rows, columns = self.coords.shape
        if self._has_few_queries or queries < _FEWEST_BOXED_QUERIES:
            return False
        is_paid_for = _FEWEST_BOXED_ROWS <= rows <= _ROWS_PAID_FOR * queries * columns**2
        return self._boxes is not None or (is_paid_for and self.coords.nbytes <= _MOST_BOXED_BYTES)

    def nearest(
        self, queries: np.ndarray, count: int, threads: int, slack: float | None = None
    ) -> np.ndarray:
        """Return each query's ``count`` nearest rows (all rows, if fewer), nearest first.

        With a ``slack``, a row may be that fraction farther than the true one, and ties may fall
        either way.
        """
        count = min(count, len(self.coords))
        if slack is not None:
            return self.boxes(threads).nearest(queries, count, threads, slack)[1]
        if count == len(self.coords) or not self._do_boxes_pay(len(queries)):
            return self._by_tree(queries, count, threads)
        squares, found = self.boxes(threads).nearest(queries, count + 1, threads)
        nearest = found[:, :-1]
        # The tree settles a tie for the last row, so that the batch has no bearing on an answer.
        tied = np.flatnonzero(squares[:, -1] <= squares[:, -2] * (1 + 1e-12))
        if len(tied):
            nearest[tied] = self._by_tree(queries[tied], count, threads)
        return nearest

    @property
    def path(self) -> np.ndarray:
        """All rows in the k-d tree's own order, in which consecutive rows tend to be close."""
        return self._tree.indices

    @cached_property
    def rank(self) -> np.ndarray:
        """Each row's position along the path."""
        rank = np.empty(len(self.path), np.int32)
        rank[self.path] = np.arange(len(rank), dtype=np.int32)
        return rank

    def rough_rank(self, queries: np.ndarray) -> np.ndarray:
        """Estimate where new points would come along the path, from a roughly nearest row."""
        return self.rank[self._tree.query(queries, eps=100.0)[1]]


def without_own(nearest: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Drop each line's ``own`` row, or its farthest if it does not hold that."""
    is_kept = nearest != own[:, None]
    is_kept[is_kept.all(axis=1), -1] = False
    return nearest[is_kept].reshape(len(own), -1)


def earlier_neighbours(
    coords: np.ndarray, centres: np.ndarray, limits: np.ndarray, count: int, threads: int
) -> np.ndarray:
    """Find each centre's ``count`` nearest rows within ``coords[:limit]``, padded with -1.

    A search for every limit would be too slow, so limits within a factor of two share one. About
    half or more of the rows that it finds come before the limit, and the rest are discarded.
    """
    index = np.full((len(centres), count), -1, np.int32)
    octaves = np.frexp(limits)[1]

    def fill(octave: int) -> None:
        members = np.flatnonzero((octaves == octave) & (limits > 0))
        search = NeighbourSearch(coords[: limits[members].max()], has_few_queries=True)
        for some in np.array_split(members, len(members) // 8192 + 1):
            found = search.nearest(centres[some], 3 * count, threads)
            is_late = found >= limits[some, None]
            found[is_late] = -1
            first = np.argsort(is_late, axis=1, kind="stable")[:, :count]
            index[some, : first.shape[1]] = np.take_along_axis(found, first, axis=1)

    with ThreadPoolExecutor(min(threads, _TREES_AT_ONCE)) as pool:
        list(pool.map(fill, np.unique(octaves[limits > 0])[::-1]))
    return index
