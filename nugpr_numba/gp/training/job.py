"""One training: the device, rows and settings that every step of either trainer needs."""

from dataclasses import dataclass
from functools import cached_property

from nugpr_numba.backends.interface import Backend
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.clusters.grouping import ClusterRequest, Clusters, make_clusters
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.duplicates import least_noise
from nugpr_numba.gp.plan import TrainingPlan
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import History, Optimum


@dataclass(frozen=True, eq=False)
class Job:
    backend: Backend
    data: ScaledData
    settings: Settings
    request: ClusterRequest
    plan: TrainingPlan
    history: History

    @property
    def is_named(self) -> bool:
        """Whether the user gave the kernel by name, and so left its start and bounds to us."""
        return isinstance(self.settings.kernel, str)

    @property
    def sample_rows(self) -> int:
        """How many rows the last stage's sample holds."""
        return self.settings.tuning.training_blocks * self.settings.tuning.block_rows

    @cached_property
    def least_noise(self) -> float:
        return least_noise(self.data)

    def clusters(self, optimum: Optimum, rows_at_once: int = 0) -> Clusters:
        """Put every row in a cluster, as the user asked, with nearness judged by this kernel."""
        seed, threads = self.settings.seed, self.settings.threads
        return make_clusters(
            self.backend, self.data, optimum.flat, self.request, seed, rows_at_once, threads
        )

    def on_device(self, clusters: Clusters, optimum: Optimum) -> DeviceRows:
        """Upload the clusters. This kernel's metric spreads the representatives of a rank."""
        space = self.data.space(optimum.flat)
        return DeviceRows(
            self.backend,
            self.data,
            clusters.partition,
            clusters.representatives,
            self.plan.prefers_float32,
            representative_rows=clusters.representative_rows(self.data.X, space, self.request.rank),
        )
