"""The clustered covariance ``K'' = B + E C E^T`` of Zhao and Sarin (2025), and its rows.

``B`` holds the exact diagonal blocks, noise included, and ``E`` marks the cluster of each row.
``C`` is the covariance of the representatives less its smallest eigenvalue. That compensation is
the least that keeps ``C``, and so ``K''``, from being indefinite. Its off-diagonal blocks have rank
1, and `low_rank` has those of a higher rank.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba.backends.flat_kernel import FlatKernel, embed
from nugpr_numba.backends.interface import Array, Backend, Blocks
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.clusters.low_rank import LowRankBlocks
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.linalg.precision import (
    FLOAT32_VARIANCE,
    float32_is_enough,
    noise_floor,
    top_up,
    with_jitter,
)
from nugpr_numba.gp.neighbours.clustering import Partition

MOST_CLUSTERS = 4096  # C is dense, and is diagonalised at every evaluation.


class DeviceRows:
    """Rows in cluster order, on the device. They are uploaded once, for all evaluations."""

    def __init__(
        self,
        backend: Backend,
        data: ScaledData,
        partition: Partition,
        representatives: np.ndarray | None = None,
        prefers_float32: bool = False,
        is_training: bool = True,
        representative_rows: np.ndarray | None = None,
    ) -> None:
        """Without representatives the clusters are independent.

        ``representative_rows``, of shape (clusters, rank), takes their place for a rank above 1.
        It holds positions in cluster order.
        """
        if representatives is not None and len(partition) > MOST_CLUSTERS:
            raise ValueError(
                f"There are {len(partition):,} clusters, and the clustered covariance takes at "
                f"most {MOST_CLUSTERS:,}. Use fewer labels, a lower n_clusters or a larger "
                "cluster_size."
            )
        memory.require(
            8.0 * np.square(partition.sizes, dtype=np.float64).sum(),
            f"Factorising clusters of up to {partition.sizes.max():,} rows",
            "Use a smaller cluster_size.",
            backend.free_bytes,
        )
        self.backend, self.data, self.partition = backend, data, partition
        self.prefers_float32, self.is_training = prefers_float32, is_training
        self.layout = backend.layout(partition.offsets)
        self.X = backend.to_device(data.X[partition.rows])
        self.y = backend.to_device(data.targets(partition.rows))
        self.known_noise = backend.to_device(data.known_noise[partition.rows])
        self.least_known_noise = float(data.known_noise.min())
        self.weights, self.weight_range = None, (1.0, 1.0)
        if data.weights is not None:
            self.weights = backend.to_device(data.weights[partition.rows])
            self.weight_range = (float(data.weights.min()), float(data.weights.max()))
        self.representatives = self.host_representatives = self.representative_rows = None
        if representatives is not None and len(partition) > 1:
            if representative_rows is not None:
                self.representative_rows = representative_rows
                representatives = data.X[partition.rows[representative_rows.ravel()]]
            self.host_representatives = representatives
            self.representatives = backend.to_device(representatives)

    def least_noise(self, kernel: FlatKernel) -> float:
        """Return a noise variance that no row falls below."""
        return kernel.noise_variance / self.weight_range[1] + self.least_known_noise


@dataclass(frozen=True, eq=False)
class ClusteredCovariance:
    rows: DeviceRows
    kernel: FlatKernel
    dtype: Any
    jitter: float = 0.0  # As a fraction of the signal. It raises the floor under the noise.

    @property
    def floor(self) -> float:
        return max(self.jitter, noise_floor(self.rows.data))

    @cached_property
    def _noise_and_floor(self) -> tuple[float, float]:
        return self.rows.least_noise(self.kernel), self.floor * self.rows.data.signal(self.kernel)

    @property
    def top_up(self) -> float:
        """What is added to every row's noise, to keep the least of them above the floor."""
        return top_up(*self._noise_and_floor, self.rows.is_training)

    @property
    def shared_noise(self) -> float:
        """What a row of weight 1 has on its diagonal, besides its known noise."""
        return self.kernel.noise_variance + self.top_up

    def top_up_gradients(self) -> tuple[np.ndarray, float]:
        """Return the top-up's derivatives in the flat kernel's logs, and in the noise variance."""
        least, floor = self._noise_and_floor
        if self.rows.is_training:
            grad_floor, grad_least = np.array([floor, least]) / math.hypot(least, floor)
        else:
            grad_floor, grad_least = float(floor > least), float(floor <= least)
        peak = self.kernel.peak_row(self.rows.data.farthest_row)
        grad_kernel = grad_floor * self.floor * self.kernel.prior_variance_gradients(peak)
        return grad_kernel, (grad_least - 1) / self.rows.weight_range[1]

    @cached_property
    def diagonal(self) -> Array:
        """All the noise of each row, in float64."""
        if self.rows.weights is None:
            return self.rows.known_noise + self.shared_noise
        return self.rows.known_noise + self.kernel.noise_variance / self.rows.weights + self.top_up

    @cached_property
    def _embedding(self) -> Array:
        """The kernel's origins and weights, which are stacked so that they take one upload."""
        origins = self.kernel.origins(self.rows.data.extent.centre)
        return self.rows.backend.to_device(np.stack([origins, self.kernel.weights]))

    @cached_property
    def points(self) -> Array:
        return embed(self.rows.X, *self._embedding).astype(self.dtype, copy=False)

    @cached_property
    def representative_points(self) -> Array:
        return embed(self.rows.representatives, *self._embedding)

    def blocks(self) -> Blocks:
        """Compute ``B`` anew. A factorisation overwrites it, so it is not kept."""
        rows, diagonal = self.rows, self.diagonal.astype(self.dtype, copy=False)
        return rows.backend.covariance_blocks(self.kernel, self.points, diagonal, rows.layout)

    @cached_property
    def coupling(self) -> tuple[Array, Array]:
        """``C``, and the eigenvector of the eigenvalue that was taken off it, in float64."""
        backend, points = self.rows.backend, self.representative_points
        between = backend.covariance(self.kernel, points, points)
        values, vectors = backend.xp.linalg.eigh(between)
        return between - values[0] * backend.xp.eye(len(between)), vectors[:, :1]

    @cached_property
    def low_rank_blocks(self) -> LowRankBlocks:
        rows, points = self.rows, embed(self.rows.X, *self._embedding)
        chosen = self.representative_points
        return LowRankBlocks.of(rows.backend, rows.layout, self.kernel, points, chosen)


def precision_for(rows: DeviceRows, kernel: FlatKernel, eigenvalue: float = 0.0) -> type:
    """Return float32 if it is preferred, and would not drown the noise.

    A typical ``eigenvalue`` of the blocks stands for the noise, if that is known and larger.
    """
    if not (
        rows.prefers_float32 and kernel.noise_variance < FLOAT32_VARIANCE * rows.weight_range[0]
    ):
        return np.float64
    noise, growth = max(rows.least_noise(kernel), eigenvalue), rows.partition.sizes.max()
    if rows.representative_rows is not None:
        # Higher ranks cancel part of the whitened blocks, so the factor's own error counts too.
        growth *= math.sqrt(1 + growth * rows.data.signal(kernel) / max(noise, 1e-100))
    return np.float32 if float32_is_enough(rows.data, kernel, noise, growth) else np.float64


def factorise(rows: DeviceRows, kernel: FlatKernel) -> tuple[ClusteredCovariance, Blocks]:
    """Return the covariance, and ``W`` with ``W B W^T = I``.

    If that fails, float32 gives way to float64, and float64 to more jitter.
    """

    def attempt(dtype: type, jitter: float) -> tuple[ClusteredCovariance, Blocks]:
        covariance = ClusteredCovariance(rows, kernel, dtype, jitter)
        return covariance, rows.backend.invert_cholesky_blocks(covariance.blocks())

    with rows.backend.annotate("factorise"):
        if precision_for(rows, kernel) == np.float32:
            with suppress(NotPositiveDefiniteError):
                return attempt(np.float32, 0.0)
        return with_jitter(partial(attempt, np.float64), noise_floor(rows.data))
