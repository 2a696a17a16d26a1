"""The space in which rows are clustered and searched, and the searches themselves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from nugpr_numba.kernels.flat import FlatKernel

_CONSTANT_SPREAD = 1e30  # Makes the lengthscale of a constant column so long that it is ignored.
_FARTHEST = 1e100  # A squared distance must not overflow.


def _differ(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By more than round-off."""
    return high - low > 4 * np.finfo(np.float64).eps * np.maximum(np.abs(low), np.abs(high))


def _width_without_gaps(values: np.ndarray) -> float:
    """The mean width of the groups that steps far longer than usual cut sorted values into."""
    steps = np.diff(values)[_differ(values[:-1], values[1:])]
    is_gap = steps > 1000 * np.median(steps if len(steps) else 0.0)
    return float(steps[~is_gap].sum() / (1 + is_gap.sum()))


@dataclass(frozen=True, eq=False)
class Extent:
    """Where each column lies and how far it spreads, unmoved by a few outliers."""

    centre: np.ndarray
    spread: np.ndarray
    inner_spread: np.ndarray  # Within groups, if the rows lie in far-apart ones. Else the spread.
    radius: np.ndarray  # From the centre to the farthest row
    varies: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Extent":
        least, most = X.min(axis=0), X.max(axis=0)
        varies, sample = _differ(least, most), np.sort(X[:: len(X) // 20_000 + 1], axis=0)
        sample = sample[len(sample) // 20 : len(sample) - len(sample) // 20]
        low, high = sample[0], sample[-1]
        # A rare value is not in the middle nine tenths, which span 3.3 deviations of a normal.
        width = np.where(_differ(low, high), high - low, most - least)
        width = np.where(varies, width, _CONSTANT_SPREAD * np.maximum(np.abs(most), 1.0))
        inner = np.array([_width_without_gaps(column) for column in sample.T])
        is_grouped = (inner > 0) & (inner < 0.03 * width)
        centre = (low + high) / 2
        radius = np.maximum(most - centre, centre - least)
        return cls(centre, width / 3.3, np.where(is_grouped, inner, width) / 3.3, radius, varies)


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """X scaled so that near rows are correlated rows.

    Weights and coordinates are rounded. Ties, which fill gridded data, then break the same way in
    any units, whereas round-off would otherwise choose the clusters and the neighbours.
    """

    centre: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, kernel: FlatKernel, X: np.ndarray, extent: Extent) -> "SearchSpace":
        reach = np.where(extent.varies, kernel.metric(X) * extent.inner_spread, 0.0)
        reach = np.maximum(reach / max(reach.max(), 1e-300), 1e-30)
        rounded = np.exp2(np.round(16 * np.log2(reach)) / 16)
        return cls(extent.centre, 2.0**24 * rounded / extent.inner_spread)

    def place(self, X: np.ndarray) -> np.ndarray:
        return np.clip(np.rint((X - self.centre) * self.weights), -_FARTHEST, _FARTHEST)


def _tree(places: np.ndarray) -> cKDTree:
    return cKDTree(places, leafsize=32, balanced_tree=False)


def _query(tree: cKDTree, places: np.ndarray, count: int, threads: int) -> np.ndarray:
    workers = threads if len(places) * count > 4096 else 1
    found = tree.query(places, count, workers=workers)[1]
    return found.reshape(len(places), count).astype(np.int32)


class NeighbourSearch:
    def __init__(self, places: np.ndarray) -> None:
        self.places, self._tree = places, _tree(places)

    def nearest(self, places: np.ndarray, count: int, threads: int) -> np.ndarray:
        """The ``count`` nearest rows of each place, or all of them, nearest first."""
        return _query(self._tree, places, min(count, self._tree.n), threads)

    @property
    def path(self) -> np.ndarray:
        """All the rows, in an order that stays local."""
        return self._tree.indices

    @cached_property
    def rank(self) -> np.ndarray:
        """Each row's position along the path."""
        return np.argsort(self.path).astype(np.int32)

    def rough_rank(self, places: np.ndarray) -> np.ndarray:
        """Where new places would come along the path."""
        return self.rank[self._tree.query(places, eps=100.0)[1]]


def earlier_neighbours(
    places: np.ndarray, centres: np.ndarray, limits: np.ndarray, count: int, threads: int
) -> np.ndarray:
    """For each centre, the nearest ``count`` rows of ``places[:limit]``, padded with -1.

    One tree serves all limits within a factor of two: about half of what it finds is early enough.
    """
    index = np.full((len(centres), count), -1, np.int32)
    octaves = np.frexp(limits)[1]
    for octave in np.unique(octaves[limits > 0]):
        members = np.flatnonzero((octaves == octave) & (limits > 0))
        tree = _tree(places[: limits[members].max()])
        for some in np.array_split(members, len(members) // 8192 + 1):
            found = _query(tree, centres[some], min(3 * count, tree.n), threads)
            is_late = found >= limits[some, None]
            found[is_late] = -1
            first = np.argsort(is_late, axis=1, kind="stable")[:, :count]
            index[some, : first.shape[1]] = np.take_along_axis(found, first, axis=1)
    return index
