"""The full-scale approximation (Sang and Huang, 2012), with a Vecchia residual.

Inducing points carry the long range, and the nearest rows carry the rest.

For a point with features ``u`` and neighbours ``N``, ``c = k(N, x) - U_N u``, ``w = T_NN^-1 c`` and
``h = u - U_N^T w``. With ``r = y - (K + D) alpha`` and ``b = M^-1 V^T G r``:

    mean     = k(x, X) alpha + w.r_N + h.b
    variance = k(x, x) - u.u - w.c + h.M^-1 h

Neither depends on any other test point. See `preconditioner` for ``G``, ``V`` and ``M``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.posterior import mixed
from nugpr_numba.gp.posterior.conditioning import (
    ConditioningSets,
    Innovations,
    conditioning_sets,
    renumber,
)
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.executors import LocalExecutor


@dataclass(frozen=True, eq=False)
class FullScalePosterior(Remembers):
    inducing: InducingPoints
    root: np.ndarray  # M^-1 = root^T root
    neighbours: int
    y_coefficients: np.ndarray  # This is b before any refinement, when alpha is zero.
    alpha: np.ndarray
    residual: np.ndarray
    coefficients: np.ndarray
    allows_float32: bool = False  # Whether `moments` may find its weights as `mixed` does

    @property
    def _is_refined(self) -> bool:
        return self.remember("is_refined", lambda: bool(self.alpha.any()))

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        return min(2**20 // self.neighbours, 8192)

    def precision(self, backend: Backend, system: KernelSystem) -> Any:
        return mixed.precision(backend, system) if self.allows_float32 else np.float64

    def _sets(self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray) -> np.ndarray:
        """Return a set for each point, which holds its neighbours and then the point itself."""
        nearest = system.nearest(X, self.neighbours, executor.threads)
        return np.column_stack([nearest, len(system) + np.arange(len(X), dtype=np.int32)])

    def around(
        self,
        executor: LocalExecutor,
        system: KernelSystem,
        X: np.ndarray,
        most_sets: int | None = None,
        dtype: Any = np.float64,
    ) -> Iterator[tuple[np.ndarray, ConditioningSets]]:
        """Yield batches, each with its rows of X. Near points share rows, so go together."""
        index = self._sets(executor, system, X)
        order = np.argsort(system.search.rank[index[:, 0]], kind="stable")
        nugget = system.least_noise
        for batch in conditioning_sets(
            executor.backend, system, self.inducing, index[order], X, nugget, most_sets, dtype
        ):
            yield order[batch.sets], batch

    def whitened(self, backend: Backend, h: Array) -> Array:
        """Return rows whose dot products are ``h.M^-1 h``."""
        return backend.matmul(h, self.on_device(backend, "root").T)

    def variance(self, backend: Backend, innovations: Innovations, h: Array) -> Array:
        whitened = self.whitened(backend, h)
        return innovations.latent_variance + (whitened * whitened).sum(axis=1)

    def moments(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        backend = executor.backend
        mean, variance = np.empty((len(X), self.alpha.shape[1])), np.empty(len(X))
        residual, b = self.on_device(backend, "residual"), self.on_device(backend, "coefficients")
        dtype, refined = self.precision(backend, system), None
        if self._is_refined:  # Queued first, this busies a GPU while the host finds neighbours.
            refined = backend.kernel_product(
                system.kernel,
                system.embed(backend, X),
                system.points(backend),
                self.on_device(backend, "alpha"),
            )

        def answer(rows: np.ndarray, innovations: Innovations) -> list[Array]:
            batch = innovations.batch
            if dtype == np.float32:
                innovations, h = mixed.corrected(innovations)
                near = backend.matmul(h, b) - innovations.filtered(batch.values(residual))
            else:
                rest = backend.matmul(batch.features, b) - batch.values(residual)
                near = innovations.filtered(rest)
                h = innovations.filtered(batch.features) if with_variance else None
            answers = [near if refined is None else near + refined[backend.to_device(rows)]]
            return [*answers, self.variance(backend, innovations, h)] if with_variance else answers

        for rows, batch in self.around(executor, system, X, dtype=dtype):
            mean[rows], *rest = batch.read(partial(answer, rows))
            if with_variance:
                variance[rows] = rest[0]
        return (mean, variance) if with_variance else (mean,)

    def gradients(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        backend, width = executor.backend, self.neighbours + 1
        grad_mean = np.empty((*X.shape, self.alpha.shape[1]))
        variance, grad_variance = np.empty(len(X)), np.empty(X.shape)
        most_sets = backend.chunk_bytes() // (8 * width * (width + self.inducing.rank)) + 1
        for rows, batch in self.around(executor, system, X, most_sets):
            gradients = _InputGradients(self, batch)
            grad_mean[rows] = gradients.grad_mean()
            if with_variance:
                variance[rows], grad_variance[rows] = gradients.grad_variance()
        if self._is_refined:
            alpha = self.on_device(backend, "alpha")
            grad_mean += system.mean_gradients(backend, system.embed(backend, X), alpha)
        return (grad_mean, variance, grad_variance) if with_variance else (grad_mean,)

    def leave_one_out(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """This uses the unrefined predictor, because ``alpha`` has seen every row.

        ``b`` has seen the row too, and dividing by one less the row's leverage takes it out again.
        Where that would magnify the error in ``M``, the neighbours predict alone. They also do so
        at an inducing point that has more detail than noise, because a feature peaks there and
        would give the row's own y away.
        """
        backend, xp = executor.backend, executor.backend.xp
        nearest = system.nearest(system.data.X[rows], self.neighbours + 1, executor.threads)
        others = np.argsort(nearest == rows[:, None], axis=1, kind="stable")[:, :-1]
        nearest = np.take_along_axis(nearest, others, axis=1)
        index = np.column_stack([nearest, rows]).astype(np.int32)
        error, variance = np.empty((len(rows), self.alpha.shape[1])), np.empty(len(rows))
        for batch in conditioning_sets(backend, system, self.inducing, index):
            y, innovations = batch.values(system.y(backend)), Innovations.of(batch)
            h = innovations.filtered(batch.features)
            leverage = (self.whitened(backend, h) ** 2).sum(axis=1) / innovations.variance
            explained = backend.matmul(h, self.on_device(backend, "y_coefficients"))
            kept = xp.maximum(1.0 - leverage, 0.5)
            errors = (innovations.filtered(y) - explained) / kept[:, None]
            answers = backend.fetch(errors, innovations.variance / kept, leverage)
            error[batch.sets], variance[batch.sets], is_heavy = *answers[:2], answers[2] > 0.5

            doubtful = np.flatnonzero(is_heavy | np.isin(rows[batch.sets], self.inducing.rows))
            if len(doubtful):
                sets, no_features = batch.index[backend.to_device(doubtful)], batch.features[:, :0]
                alone = Innovations.of(replace(batch, index=sets, features=no_features))
                at = batch.sets.start + doubtful
                errors, spread = backend.fetch(alone.filtered(y), alone.variance)
                is_taken = is_heavy[doubtful] | (spread > 2 * system.diagonal[rows[at]])
                error[at[is_taken]] = errors[is_taken]
                variance[at[is_taken]] = spread[is_taken]
        return error, variance

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        """This is the covariance of the predictor's errors, so it is never indefinite.

        With ``F`` the filters and ``H`` each ``h``, it is ``F (K + D) F^T - H H^T + H M^-1 H^T``.
        """
        backend, xp, index = executor.backend, executor.backend.xp, self._sets(executor, system, X)
        filters, features = [], []
        for batch in conditioning_sets(
            backend, system, self.inducing, index, X, system.least_noise
        ):
            innovations = Innovations.of(batch)
            filters.append(innovations.filter)
            features.append(innovations.filtered(batch.features))
        F, H = xp.concatenate(filters), xp.concatenate(features)
        whitened = self.whitened(backend, H)
        left, right = xp.concatenate([whitened, -H], 1), xp.concatenate([whitened, H], 1)

        used, index = renumber(index, len(system) + len(X))
        rows, sets = used[: -len(X)], backend.to_device(index)
        points = system.embed(backend, np.concatenate([system.data.X[rows], X]))
        noise = backend.to_device(np.append(system.diagonal[rows], np.zeros(len(X))))
        out = np.empty((len(X), len(X)))
        for some in spans(len(X), backend.chunk_bytes() // (4 * len(used))):
            spread = _filtered_columns(backend, system, points, noise, F[some], index[some])
            columns = backend.gathered_product(F, sets, spread)[:, 0]
            out[:, some] = backend.to_host(columns + backend.matmul(left, right[some].T))
        return out


def _filtered_columns(
    backend: Backend, system: KernelSystem, points: Array, noise: Array, F: Array, index: np.ndarray
) -> Array:
    """``(k(points, points) + diag(noise)) F^T``, by tiles."""
    xp, out = backend.xp, backend.xp.empty((len(points), len(F)))
    used, own_index = (backend.to_device(each) for each in renumber(index, len(points)))
    own_points = points[used]
    for tile in spans(len(points), backend.chunk_bytes() // (16 * len(used))):
        between = backend.covariance(system.kernel, own_points, points[tile])
        out[tile] = backend.gathered_product(F, own_index, between)[:, 0].T
    sets = backend.to_device(index)
    out[sets, xp.arange(len(F))[:, None]] += noise[sets] * F[:, 0]
    return out


class _InputGradients:
    """Gradients with the neighbours held fixed. Each is a weighted sum of the kernel's."""

    def __init__(self, posterior: FullScalePosterior, batch: ConditioningSets) -> None:
        self._posterior, self._batch, self._backend = posterior, batch, batch.backend
        xp, factors = batch.backend.xp, batch.factors(batch.index.shape[1])
        self._innovations = Innovations.of(batch, factors[:, -1:])
        self._factors = xp.ascontiguousarray(factors[:, :-1, :-1])
        self._near, self._queries = batch.index[:, :-1], batch.points[batch.index[:, -1]]

    def _solve(self, values: Array) -> Array:
        """``T_NN^-1`` times (sets, neighbours) values."""
        matmul = self._backend.xp.matmul
        whitened = matmul(self._factors, values[:, :, None])
        return matmul(whitened.reshape(len(values), 1, -1), self._factors)[:, 0]

    def _gradients(self, grad_neighbours: Array, grad_features: Array) -> np.ndarray:
        """``of_neighbours.dc + of_features.du``."""
        backend, batch, inducing = self._backend, self._batch, self._posterior.inducing
        system, queries = batch.system, self._queries
        moved = backend.gathered_product(grad_neighbours[:, None], self._near, batch.features)[:, 0]
        weights = backend.matmul(grad_features - moved, inducing.on_device(backend, "basis").T)
        far = system.gradients(backend, queries, inducing.points(backend, system), weights)
        return far + system.gradients(backend, queries, batch.points, grad_neighbours, self._near)

    def grad_mean(self) -> np.ndarray:
        backend, batch, posterior = self._backend, self._batch, self._posterior
        b, residual = (posterior.on_device(backend, name) for name in ("coefficients", "residual"))
        rest = batch.values(residual) - backend.matmul(batch.features, b)
        outputs = range(b.shape[1])
        return np.stack(
            [self._gradients(self._solve(rest[:, at][self._near]), b[:, at]) for at in outputs], -1
        )

    def grad_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """With ``q = M^-1 h``: ``dk(x, x) - 2 (w + T_NN^-1 U_N q).dc + 2 (q - u).du``."""
        backend, batch, posterior = self._backend, self._batch, self._posterior
        h = self._innovations.filtered(batch.features)
        q = backend.matmul(posterior.whitened(backend, h), posterior.on_device(backend, "root"))
        moved = backend.xp.matmul(batch.features[self._near], q[:, :, None])[:, :, 0]
        grad_neighbours = self._innovations.filter[:, 0, :-1] - self._solve(moved)
        gradients = 2.0 * self._gradients(grad_neighbours, q - batch.features[batch.index[:, -1]])
        gradients += batch.system.prior_variance_gradients(backend, self._queries)
        return backend.to_host(posterior.variance(backend, self._innovations, h)), gradients
