"""Groups of near rows, and the point that represents each."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.host import cut_groups
from nugpr_numba.backends.interface import Backend


@dataclass(frozen=True, eq=False)
class Partition:
    """Rows grouped into clusters, none of which is empty.

    Cluster ``i`` is ``rows[offsets[i] : offsets[i + 1]]``.
    """

    rows: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_groups(cls, groups: list[np.ndarray]) -> "Partition":
        return cls(np.concatenate(groups), np.cumsum([0, *map(len, groups)]))

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> "Partition":
        sizes = np.bincount(labels)
        return cls(np.argsort(labels, kind="stable"), np.cumsum(np.append(0, sizes[sizes > 0])))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        return np.split(self.rows, self.offsets[1:-1])

    def labels(self) -> np.ndarray:
        """Return the cluster of each row. The partition must hold every row of the data."""
        labels = np.empty(len(self.rows), np.intp)
        labels[self.rows] = np.repeat(np.arange(len(self)), self.sizes)
        return labels

    def select(self, clusters: np.ndarray) -> "Partition":
        sizes = self.sizes[clusters]
        offsets = np.append(0, np.cumsum(sizes))
        positions = np.repeat(self.offsets[clusters] - offsets[:-1], sizes)
        positions += np.arange(offsets[-1])
        return Partition(self.rows[positions], offsets)

    def centroids(self, X: np.ndarray) -> np.ndarray:
        # Summing offsets from one row keeps the digits of large values, such as timestamps.
        origin, members = X[self.rows[0]], X.take(self.rows, axis=0)
        members -= origin
        return origin + np.add.reduceat(members, self.offsets[:-1]) / self.sizes[:, None]


def balanced_clusters(
    coords: np.ndarray,
    size: int,
    rows: np.ndarray | None = None,
    wanted: int | None = None,
    threads: int = 1,
) -> Partition:
    """Cut ``rows`` in two repeatedly, until each cluster has at most ``size`` rows.

    The sizes of the clusters differ by at most a row. If ``wanted`` is given, only that many
    clusters are made, evenly spread among the rest. That costs less than making them all.
    """
    rows = np.arange(len(coords)) if rows is None else rows.astype(np.intp)
    count = -(-len(rows) // size)
    whole = Partition(rows, np.arange(count + 1) * len(rows) // count)
    if count == 1:
        return whole
    kept, coords = min(wanted or count, count), np.require(coords, np.float64, ["C", "W"])
    chosen = (2 * np.arange(kept) + 1) * count // (2 * kept)
    # A group is a range of the final clusters. Those of one depth are cut at the same time.
    low, high = np.array([0]), np.array([count])
    while len(low):
        middle = (low + high) // 2
        cut_groups(coords, rows, whole.offsets[np.column_stack([low, middle, high])], threads)
        low, high = np.column_stack([low, middle]).ravel(), np.column_stack([middle, high]).ravel()
        is_open = (high - low > 1) & (np.searchsorted(chosen, low) < np.searchsorted(chosen, high))
        low, high = low[is_open], high[is_open]
    return whole if kept == count else whole.select(chosen)


def kmeans_clusters(coords: np.ndarray, count: int, seed: int) -> Partition:
    from sklearn.cluster import KMeans  # This is slow to import, and only some fits need it.

    count = min(count, len(np.unique(coords, axis=0)))
    # With OpenMP's threads, the sums would not be repeatable and a later fork could hang.
    with threadpool_limits(1, user_api="openmp"), warnings.catch_warnings():
        # K-means warns of empty clusters, which are harmless because the partition drops them.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return Partition.of_labels(KMeans(count, n_init=3, random_state=seed).fit_predict(coords))


def split_large(
    partition: Partition, coords: np.ndarray, size: int
) -> tuple[Partition, np.ndarray]:
    """Split clusters of more than ``size`` rows. Also return the cluster each piece came from."""
    pieces = [
        balanced_clusters(coords, size, group).groups if len(group) > size else [group]
        for group in partition.groups
    ]
    parents = np.repeat(np.arange(len(pieces)), [len(groups) for groups in pieces])
    return Partition.of_groups([group for groups in pieces for group in groups]), parents


def medoids(
    backend: Backend, kernel: FlatKernel, X: np.ndarray, partition: Partition
) -> np.ndarray:
    """Pick from each cluster the row with the largest sum of kernel values against its members."""
    chosen = []
    for group in partition.groups:
        points = backend.to_device(kernel.embed(X[group], X[group[0]]))
        sums = backend.symmetric_product(kernel, points, backend.xp.ones((len(group), 1)))
        chosen.append(group[backend.to_host(sums).argmax()])
    return X[chosen]


def farthest_points(coords: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
    """Pick the point nearest to ``first``, and then each time the one farthest from those picked.

    This is Gonzalez's (1985) farthest-first traversal. Once no point is left, it repeats one.
    """
    picked = [np.square(coords - first).sum(axis=1).argmin()]
    distances = np.full(len(coords), np.inf)
    while len(picked) < count:
        distances = np.minimum(distances, np.square(coords - coords[picked[-1]]).sum(axis=1))
        picked.append(distances.argmax())
    return np.array(picked)
