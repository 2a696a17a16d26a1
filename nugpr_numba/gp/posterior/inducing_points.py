"""Nystrom features ``U``: the smooth, long-range part of the kernel, as ``K ~ U U^T``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.caching import Remembers

LANDMARKS = 384
_LEAST_RANK, _LOW_RANK, _MIDDLE_RANK, _HIGH_RANK = 32, 64, 128, 256
_LANDMARKS_A_FEATURE = 3
# Twice the low rank must cut what is left of the kernel to this fraction. With no refinement, only
# the features reach across a gap, so they are worth more.
_WORTH_DOUBLING, _WORTH_DOUBLING_UNREFINED = 1 / 3, 1 / 2
# The covariances of many points are used while they are still in the CPU's cache, and then dropped.
_MOST_POINTS_WHOLE, _POINTS_IN_CACHE = 16_384, 1024


def _spread_rows(
    backend: Backend, system: KernelSystem, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows spread evenly through the data, and their covariance.

    Pivoting would pick better rows, but round-off would then decide between its ties.
    """
    count = min(count, len(system))
    rows = system.search.path[(2 * np.arange(count) + 1) * len(system) // (2 * count)]
    points = system.embed(backend, system.data.X[rows])
    return rows, backend.to_host(backend.covariance(system.kernel, points, points))


def _paying_rank(values: np.ndarray, noise: float, is_unrefined: bool) -> int:
    """The high rank only pays if what it leaves of the kernel is less than the noise.

    Otherwise the neighbours have to do most of the work anyway. If the kernel is rough, or has many
    columns, more features then leave them hardly less to do. ``values`` are the eigenvalues of the
    inducing points' covariance, in rising order.
    """
    ranks = _LOW_RANK, _MIDDLE_RANK, _HIGH_RANK
    low, middle, high = (values[:-rank].sum() / len(values) for rank in ranks)
    if high < noise:
        return _HIGH_RANK
    fraction = _WORTH_DOUBLING_UNREFINED if is_unrefined else _WORTH_DOUBLING
    return _MIDDLE_RANK if middle < fraction * low else _LOW_RANK


@dataclass(frozen=True, eq=False)
class InducingPoints(Remembers):
    """The features of a point are ``k(x, X[rows]) @ basis``."""

    rows: np.ndarray
    basis: np.ndarray  # (inducing points, rank)

    @classmethod
    def choose(
        cls, backend: Backend, system: KernelSystem, is_unrefined: bool = False
    ) -> "InducingPoints":
        """Return as many features as pay."""
        rows, between = _spread_rows(backend, system, LANDMARKS)
        most = _paying_rank(np.linalg.eigvalsh(between), system.diagonal.mean(), is_unrefined)
        if _LANDMARKS_A_FEATURE * most < LANDMARKS:
            rows, between = _spread_rows(backend, system, _LANDMARKS_A_FEATURE * most)
        return cls._strongest(system, rows, between, most)

    @classmethod
    def few(cls, backend: Backend, system: KernelSystem) -> "InducingPoints":
        rows, between = _spread_rows(backend, system, _LANDMARKS_A_FEATURE * _LEAST_RANK)
        return cls._strongest(system, rows, between, _LEAST_RANK)

    @classmethod
    def _strongest(
        cls, system: KernelSystem, rows: np.ndarray, between: np.ndarray, most: int
    ) -> "InducingPoints":
        """Keep at most so many directions of the rows' covariance, and none that carry nothing."""
        values, vectors = np.linalg.eigh(between)
        # Weaker directions are lost in the noise, or would magnify round-off past the jitter.
        weakest = max(1e-3 * system.least_noise * len(rows) / len(system), 1e-7 * system.signal)
        kept = slice(-max(min(int(np.sum(values > weakest)), most), 1), None)
        return cls(rows, vectors[:, kept] / np.sqrt(np.maximum(values[kept], weakest)))

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def gain_little(self) -> bool:
        """Whether twice as many features would leave nearly as much of the kernel."""
        return len(self.rows) < LANDMARKS

    def points(self, backend: Backend, system: KernelSystem) -> Array:
        return self.remember_on(
            backend, "points", lambda: system.embed(backend, system.data.X[self.rows])
        )

    def features(
        self, backend: Backend, system: KernelSystem, points: Array, dtype: Any = np.float64
    ) -> Array:
        operands = points, self.points(backend, system), self.on_device(backend, "basis")
        points, own, basis = (each.astype(dtype, copy=False) for each in operands)

        def of_rows(worker: Backend, some: slice) -> Array:
            return worker.matmul(worker.covariance(system.kernel, points[some], own), basis)

        if backend.has_own_memory or len(points) <= _MOST_POINTS_WHOLE:
            return of_rows(backend, slice(None))
        features = np.empty((len(points), self.rank), dtype)

        def fill(worker: Backend, some: slice) -> None:
            features[some] = of_rows(worker, some)

        list(backend.side_by_side(fill, fixed_spans(len(points), _POINTS_IN_CACHE)))
        return features

    def project(
        self, backend: Backend, system: KernelSystem, points: Array, vectors: Array
    ) -> Array:
        """Return ``U^T vectors`` for the features of these points, without ever forming them."""
        sums = backend.kernel_product(system.kernel, self.points(backend, system), points, vectors)
        return backend.matmul(self.on_device(backend, "basis").T, sums)

    def expand(
        self, backend: Backend, system: KernelSystem, points: Array, coefficients: Array
    ) -> Array:
        """Return ``U coefficients`` at these points, without ever forming ``U``."""
        weights = backend.matmul(self.on_device(backend, "basis"), coefficients)
        return backend.kernel_product(system.kernel, points, self.points(backend, system), weights)
