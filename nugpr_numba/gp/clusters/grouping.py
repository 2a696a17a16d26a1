"""The clusters that a training uses: the user's, or our own, and a sample of them."""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import ClusterSplitWarning, warn
from nugpr_numba.gp.clusters.covariance import MOST_CLUSTERS
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.neighbours import clustering
from nugpr_numba.gp.neighbours.clustering import Partition, balanced_clusters
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from nugpr_numba.gp.neighbours.space import SearchSpace

CLUSTER_ROWS = 256
LARGEST_CLUSTER = 4096  # cluster_size overrides this. The time grows with its square.
_MOST_SAMPLED_CLUSTERS = 512


@dataclass(frozen=True, eq=False)
class ClusterRequest:
    labels: np.ndarray | None = None  # Codes from zero
    representatives: np.ndarray | str = "centroid"
    n_clusters: int | None = None
    cluster_size: int | None = None
    rank: int = 1  # Of the off-diagonal blocks

    @property
    def is_given(self) -> bool:
        """Whether the user chose the clustered covariance, which is then what is optimised."""
        choices = (self.labels, self.n_clusters, self.cluster_size)
        has_points = not isinstance(self.representatives, str) or self.representatives == "medoid"
        return has_points or self.rank > 1 or any(choice is not None for choice in choices)


@dataclass(frozen=True, eq=False)
class Clusters:
    partition: Partition
    representatives: np.ndarray

    def sample(self, rows: int, seed: int) -> "Clusters":
        """Pick random clusters that hold at least ``rows`` rows between them."""
        order = np.random.default_rng(seed).permutation(len(self.partition))
        enough = int(np.searchsorted(np.cumsum(self.partition.sizes[order]), rows)) + 1
        chosen = np.sort(order[: min(enough, _MOST_SAMPLED_CLUSTERS)])
        return Clusters(self.partition.select(chosen), self.representatives[chosen])

    def representative_rows(
        self, X: np.ndarray, space: SearchSpace, rank: int
    ) -> np.ndarray | None:
        """Pick ``rank`` rows of each cluster, as positions in cluster order. Rank 1 needs none."""
        partition = self.partition
        if rank == 1 or len(partition) == 1:
            return None
        count = min(rank, partition.sizes.max())
        if len(partition) * count > MOST_CLUSTERS:
            raise ValueError(
                f"off_diagonal_rank={rank} on {len(partition):,} clusters makes "
                f"{len(partition) * count:,} representatives, and the clustered covariance takes "
                f"at most {MOST_CLUSTERS:,}. Use a lower rank, or fewer clusters."
            )
        centres = space.transform(self.representatives)
        within = [
            clustering.farthest_points(space.transform(X[group]), centre, count)
            for group, centre in zip(partition.groups, centres, strict=True)
        ]
        return partition.offsets[:-1, None] + np.array(within)

    def joined_by(self, X: np.ndarray, space: SearchSpace) -> "Clusters":
        """Return the clusters with more rows, each of which joins its nearest representative."""
        labels = np.append(self.partition.labels(), _nearest(self.representatives, X, space))
        return Clusters(Partition.of_labels(labels), self.representatives)


def _nearest(points: np.ndarray, X: np.ndarray, space: SearchSpace) -> np.ndarray:
    return NeighbourSearch(space.transform(points)).nearest(space.transform(X), 1, 1)[:, 0]


def _fitting_size(sizes: np.ndarray, size: int, rows_at_once: int, free_bytes: int) -> int:
    """Return the largest cluster size at which two sets of blocks fit in half the free memory."""

    def needed(size: int) -> float:
        entries = np.sum(sizes * np.minimum(sizes, size), dtype=np.float64)
        return 16.0 * min(entries, float(rows_at_once + size) * size)

    while size > CLUSTER_ROWS and needed(size) > free_bytes / 2:
        size //= 2
    return size


def make_clusters(
    backend: Backend,
    data: ScaledData,
    kernel: FlatKernel,
    request: ClusterRequest,
    seed: int,
    rows_at_once: int = 0,
    threads: int = 1,
) -> Clusters:
    """Put every row in a cluster.

    If ``rows_at_once`` is given, clusters are split until that many rows fit in memory together.
    """
    coords, labels, points = data.coords(kernel), request.labels, request.representatives
    if labels is None and isinstance(points, np.ndarray):
        labels = _nearest(points, data.X, data.space(kernel))
        points = points[np.unique(labels)]
    if labels is not None:
        partition = Partition.of_labels(labels)
    elif request.n_clusters is not None:
        partition = clustering.kmeans_clusters(coords, request.n_clusters, seed)
    else:
        partition = balanced_clusters(coords, request.cluster_size or CLUSTER_ROWS, threads=threads)

    whole, parents = partition, np.arange(len(partition))
    size = request.cluster_size or (LARGEST_CLUSTER if rows_at_once else len(data))
    if rows_at_once:
        size = _fitting_size(whole.sizes, size, rows_at_once, backend.free_bytes())
    if whole.sizes.max() > size:
        partition, parents = clustering.split_large(whole, coords, size)
        if size != request.cluster_size:
            warn(
                ClusterSplitWarning,
                f"A cluster of {whole.sizes.max():,} rows is too large to factorise "
                f"({8e-9 * float(whole.sizes.max()) ** 2:.2f} GB), so clusters were split to at "
                f"most {size:,} rows. Every row is kept. Set cluster_size to choose that limit.",
            )

    if isinstance(points, np.ndarray):
        is_piece = np.bincount(parents)[parents, None] > 1
        return Clusters(partition, np.where(is_piece, partition.centroids(data.X), points[parents]))
    if points == "medoid":
        return Clusters(partition, clustering.medoids(backend, kernel, data.X, partition))
    return Clusters(partition, partition.centroids(data.X))
