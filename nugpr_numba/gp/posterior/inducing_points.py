"""Nystrom features ``U`` (Williams and Seeger, 2001): the kernel's smooth part, ``K ~ U U^T``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.caching import Remembers

# The covariances of many points are used while they are still in the CPU's cache, and then dropped.
_MOST_POINTS_WHOLE, _POINTS_IN_CACHE = 16_384, 1024


def _spread_rows(
    backend: Backend, system: KernelSystem, features: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread rows, enough for so many features, and their covariance.

    Pivoting would pick better rows, but round-off would then decide between its ties.
    """
    count = min(features + 2 * min(features, system.tuning.few_features), len(system))
    rows = system.search.path[(2 * np.arange(count) + 1) * len(system) // (2 * count)]
    points = system.embed(backend, system.data.X[rows])
    return rows, backend.to_host(backend.covariance(system.kernel, points, points))


@dataclass(frozen=True, eq=False)
class InducingPoints(Remembers):
    """The features of a point are ``k(x, X[rows]) @ basis``."""

    rows: np.ndarray
    basis: np.ndarray  # (inducing points, rank)

    @classmethod
    def choose(cls, backend: Backend, system: KernelSystem) -> "InducingPoints":
        """Take many features if they leave less of the kernel than the noise, and else few."""
        few, many = system.tuning.few_features, system.tuning.many_features
        values = np.linalg.eigvalsh(_spread_rows(backend, system, many)[1])
        left = values[:-many].sum() / len(values)
        return cls.of(backend, system, many if left < system.diagonal.mean() else few)

    @classmethod
    def of(cls, backend: Backend, system: KernelSystem, most: int) -> "InducingPoints":
        """Keep at most so many directions of the rows' covariance, and none that carry nothing."""
        rows, between = _spread_rows(backend, system, most)
        values, vectors = np.linalg.eigh(between)
        # Weaker directions are lost in the noise, or would magnify round-off past the jitter.
        weakest = max(1e-3 * system.least_noise * len(rows) / len(system), 1e-7 * system.signal)
        rank = min(max(int(np.sum(values > weakest)), 1), most)
        return cls(rows, vectors[:, -rank:] / np.sqrt(np.maximum(values[-rank:], weakest)))

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    def points(self, backend: Backend, system: KernelSystem) -> Array:
        return self.remember_on(
            backend, "points", lambda: system.embed(backend, system.data.X[self.rows])
        )

    def features(
        self, backend: Backend, system: KernelSystem, points: Array, dtype: Any = np.float64
    ) -> Array:
        points = points.astype(dtype, copy=False)
        own = self.points(backend, system).astype(dtype, copy=False)
        basis = self.on_device(backend, "basis").astype(dtype, copy=False)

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
