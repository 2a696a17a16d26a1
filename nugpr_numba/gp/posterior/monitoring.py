"""Monitor points: synthetic test points, at which a fit sees what more work would change."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.posterior import mixed
from nugpr_numba.gp.posterior.conditioning import Innovations
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalExecutor


@dataclass(frozen=True, eq=False)
class MonitorPoints:
    X: np.ndarray
    is_in_gap: np.ndarray  # The others lie among the rows, as a random new row would.

    @classmethod
    def of(cls, executor: LocalExecutor, system: KernelSystem, seed: int) -> "MonitorPoints":
        """Most are rows that are moved by the step between two of their neighbours.

        The rest are the loneliest of some points on lines between two rows, since the mean settles
        last in a gap.
        """
        X, tuning, rng = system.data.X, system.tuning, np.random.default_rng(seed)
        rows = X[rng.integers(len(X), size=tuning.monitor_points)]
        nearest = rng.permuted(system.nearest(rows, 8, executor.threads), axis=1)
        among_rows = rows + (X[nearest[:, 0]] - X[nearest[:, -1]]) / np.sqrt(2)

        one, other = X[rng.integers(len(X), size=(2, 2 * tuning.monitor_points))]
        on_lines = one + rng.random((len(one), 1)) * (other - one)
        closest = system.search.coords[system.nearest(on_lines, 1, executor.threads)[:, 0]]
        distances = np.linalg.norm(system.space.transform(on_lines) - closest, axis=1)
        in_gaps = on_lines[np.argsort(-distances, kind="stable")[: tuning.gap_points]]
        is_in_gap = np.arange(len(among_rows) + len(in_gaps)) >= len(among_rows)
        return cls(np.concatenate([among_rows, in_gaps]), is_in_gap)

    def worst_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the larger of the mean among the rows and the mean in the gaps."""
        groups = [values[~self.is_in_gap], values[self.is_in_gap]]
        return np.max([group.mean(axis=0) for group in groups if len(group)], axis=0)


@dataclass(frozen=True, eq=False)
class Variances:
    """The predictive variance at the monitor points, given some neighbours and twice as many."""

    points: MonitorPoints
    noise: float
    residual: np.ndarray  # (2, points), what the neighbours leave
    features: np.ndarray  # (2, points), what comes from not knowing the features' coefficients

    @classmethod
    def of(
        cls,
        executor: LocalExecutor,
        system: KernelSystem,
        posterior: FullScalePosterior,
        points: MonitorPoints,
    ) -> "Variances":
        backend, count = executor.backend, system.tuning.neighbours
        dtype = posterior.precision(backend, system)
        widest = replace(posterior, neighbours=2 * count)
        parts = np.empty((4, len(points.X)))
        for rows, batch in widest.around(executor, system, points.X, dtype=dtype):
            nearest, own, answers = batch.index[:, :-1], batch.index[:, -1:], []
            for neighbours in (count, 2 * count):
                index = backend.xp.concatenate([nearest[:, :neighbours], own], axis=1)
                innovations = Innovations.of(replace(batch, index=index))
                if dtype == np.float32:
                    innovations, h = mixed.corrected(innovations)
                else:
                    h = innovations.filtered(batch.features)
                whitened = posterior.whitened(backend, h)
                answers += [innovations.latent_variance, (whitened * whitened).sum(axis=1)]
            parts[:, rows] = backend.fetch(*answers)
        return cls(points, float(np.median(system.diagonal)), parts[::2], parts[1::2])

    @property
    def total(self) -> np.ndarray:
        """The variance of a new observation at each point, given the more neighbours."""
        return self.noise + self.residual[1] + self.features[1]

    @property
    def gains(self) -> np.ndarray:
        """The variance that doubling the neighbours removes at each point, as a fraction.

        That is also the squared move of the mean, in predictive stds. Further doublings are taken
        to gain as much again between them, so it estimates the distance left to the exact mean.
        """
        fewer = self.noise + self.residual[0] + self.features[0]
        return np.abs(fewer / self.total - 1.0)

    @property
    def usual_gain(self) -> float:
        return float(self.gains[~self.points.is_in_gap].mean())

    @property
    def features_fraction(self) -> float:
        """The fraction of the function's variance that comes from the features' coefficients."""
        fractions = self.features[1] / (self.features[1] + self.residual[1] + 1e-300)
        return float(fractions[~self.points.is_in_gap].mean())


@dataclass(frozen=True, eq=False)
class Monitor:
    """Gives the mean at the monitor points under any solution, for next to no work."""

    executor: LocalExecutor
    system: KernelSystem
    variances: Variances
    # Each part holds a batch's points, its filters, the training rows that they read, and its h.
    parts: list[tuple[Array, Array, Array, Array]]
    order: np.ndarray  # Where each point is among the means

    @classmethod
    def of(
        cls,
        executor: LocalExecutor,
        system: KernelSystem,
        posterior: FullScalePosterior,
        variances: Variances,
    ) -> "Monitor":
        parts, covered = [], []
        for own, batch in posterior.around(executor, system, variances.points.X):
            covered.append(own)
            innovations, queries = Innovations.of(batch), batch.points[batch.index[:, -1]]
            weights = executor.backend.xp.ascontiguousarray(innovations.filter[:, :, :-1])
            rows = batch.rows[batch.index[:, :-1]].astype(np.int32)
            parts.append((queries, weights, rows, innovations.filtered(batch.features)))
        return cls(executor, system, variances, parts, np.argsort(np.concatenate(covered)))

    def size(self, change: np.ndarray) -> np.ndarray:
        """Return the RMS of a change in the means, in predictive stds, for each output."""
        squares = change[self.order] ** 2 / self.variances.total[:, None]
        return np.sqrt(self.variances.points.worst_mean(squares))

    def mean(self, alpha: Array, residual: Array, coefficients: Array) -> Array:
        backend, system, means = self.executor.backend, self.system, []
        for queries, weights, rows, h in self.parts:
            mean = backend.kernel_product(system.kernel, queries, system.points(backend), alpha)
            near = backend.gathered_product(weights, rows, residual)[:, 0]
            means.append(mean + (backend.matmul(h, coefficients) - near))
        return means[0] if len(means) == 1 else backend.xp.concatenate(means)
