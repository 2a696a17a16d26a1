"""One training: the device, rows and settings that every step of either trainer needs."""

from dataclasses import dataclass

from nugpr_numba.backends.interface import Backend
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.clusters.grouping import ClusterRequest, Clusters, make_clusters
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.named import has_noise
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import History, Optimum

# Past this many rows, training on a sample causes far more error than float32 does.
_FLOAT32_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Job:
    backend: Backend
    data: ScaledData
    settings: Settings
    request: ClusterRequest
    history: History

    @property
    def is_named(self) -> bool:
        """Whether the user gave the kernel by name, and so left its start and bounds to us."""
        return isinstance(self.settings.kernel, str)

    @property
    def compares_families(self) -> bool:
        return self.is_named and self.settings.kernel == "auto"

    @property
    def can_learn(self) -> bool:
        """Whether training is wanted, and the rows say more than a mean or a trend takes up."""
        is_enough = len(self.data) > max(self.data.trend_terms, 1)
        return is_enough and self.settings.optimizer is not None

    @property
    def adds_noise(self) -> bool:
        """Whether the user's kernel object gets a noise term of ours to learn."""
        settings = self.settings
        may_add = settings.optimizer is not None and settings.alpha is None
        return may_add and not self.is_named and not has_noise(settings.kernel)

    @property
    def is_quick(self) -> bool:
        return self.settings.optimizer == "quick"

    @property
    def prefers_float32(self) -> bool:
        return self.settings.prefers_float32(len(self.data) > _FLOAT32_ROWS)

    def clusters(self, optimum: Optimum, rows_at_once: int = 0) -> Clusters:
        """Put every row in a cluster, as the user asked, with nearness judged by this kernel."""
        options = self.settings.seed, rows_at_once, self.settings.threads
        return make_clusters(self.backend, self.data, optimum.flat, self.request, *options)

    def on_device(self, clusters: Clusters, optimum: Optimum, rank: int = 1) -> DeviceRows:
        """Upload the clusters. This kernel's metric spreads the representatives of a rank."""
        chosen = clusters.representative_rows(self.data.X, self.data.space(optimum.flat), rank)
        return DeviceRows(
            self.backend,
            self.data,
            clusters.partition,
            clusters.representatives,
            self.prefers_float32,
            representative_rows=chosen,
        )
