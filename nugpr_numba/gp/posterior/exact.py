"""The exact posterior: by a dense factor for few rows, and by PCG to a tolerance for many.

See Rasmussen and Williams (2006): Algorithm 2.1, and equation 5.12 for leave-one-out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba._utils.progress import Progress
from nugpr_numba._utils.slicing import spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.errors import MemoryLimitError, NotConvergedWarning, warn
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.preconditioner import Preconditioner, build_preconditioner
from nugpr_numba.gp.posterior.system import KernelSystem, partial_product
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.executors import Executor, LocalExecutor

_TOLERANCE = 1e-8  # CG stops when the preconditioned residual is this fraction of the target's.
_MAX_ITERATIONS = 2000
_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class _Exact(Remembers, ABC):
    alpha: np.ndarray

    @abstractmethod
    def solve(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        """``(K + D)^-1 targets``."""

    @abstractmethod
    def explained(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        """The diagonal of ``targets^T (K + D)^-1 targets``."""

    @abstractmethod
    def precisions(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> np.ndarray:
        """The diagonal of ``(K + D)^-1``, at these rows."""

    def _variance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray, between: Array
    ) -> np.ndarray:
        explained = executor.backend.to_host(self.explained(executor, system, between))
        return np.maximum(system.kernel.prior_variance(X) - explained, 0.0)

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        return min(_CHUNK_ENTRIES // len(system) + 1, 16384) if with_variance else 16384

    def moments(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        backend, kernel = executor.backend, system.kernel
        queries, points = system.embed(backend, X), system.points(backend)
        mean = backend.kernel_product(kernel, queries, points, self.on_device(backend, "alpha"))
        if not with_variance:
            return (backend.to_host(mean),)
        between = backend.covariance(kernel, points, queries)
        return backend.to_host(mean), self._variance(executor, system, X, between)

    def gradients(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        backend = executor.backend
        queries, points = system.embed(backend, X), system.points(backend)
        grad_mean = system.mean_gradients(backend, queries, self.on_device(backend, "alpha"))
        if not with_variance:
            return (grad_mean,)
        between = backend.covariance(system.kernel, points, queries)
        grad_explained = 2.0 * system.gradients(
            backend, queries, points, self.solve(executor, system, between).T
        )
        grad_variance = system.prior_variance_gradients(backend, queries) - grad_explained
        return grad_mean, self._variance(executor, system, X, between), grad_variance

    def leave_one_out(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        variance = 1.0 / self.precisions(executor, system, rows)
        return self.alpha[rows] * variance[:, None], variance


@dataclass(frozen=True, eq=False)
class DensePosterior(_Exact):
    factor: np.ndarray  # It is lower triangular, with factor (K + D) factor^T = I.

    @classmethod
    def fit(cls, backend: Backend, system: KernelSystem, known: np.ndarray) -> "DensePosterior":
        """``known`` is the factor of the first rows, which may be none of them."""
        xp, points, first = backend.xp, system.points(backend), len(known)
        require_room_for_factor(backend, len(system), copies=2 if first else 1)
        new = points[first:]
        block = backend.covariance(system.kernel, new, new)
        along = xp.arange(len(block))
        block[along, along] += system.on_device(backend, "diagonal")[first:]
        if first:
            old = backend.to_device(known)
            link = _lower_product(
                backend, old, backend.covariance(system.kernel, points[:first], new)
            )
            corner = backend.inverse_cholesky(block - backend.matmul(link.T, link))
            factor = xp.zeros((len(system), len(system)))
            factor[:first, :first], factor[first:, first:] = old, corner
            factor[first:, :first] = -backend.matmul(corner, backend.matmul(link.T, old))
        else:
            factor = backend.inverse_cholesky(block)
        del block  # On a GPU the factor is another array, and this makes room for what follows.

        # An explicit inverse is not backward stable, and one step of iterative refinement is.
        y = system.y(backend)
        alpha = _dense_solve(backend, factor, y)
        fitted = partial_product(LocalExecutor(backend, 1), system, np.float64, alpha, 0, 1)
        alpha = alpha + _dense_solve(backend, factor, y - fitted)
        return cls(*backend.fetch(alpha, factor))

    def solve(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        return _dense_solve(executor.backend, self.on_device(executor.backend, "factor"), targets)

    def explained(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        panels = _lower_panels(
            executor.backend, self.on_device(executor.backend, "factor"), targets
        )
        return sum(executor.backend.column_dots(whitened, whitened) for whitened in panels)

    def precisions(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> np.ndarray:
        column_norms = partial(np.einsum, "ij,ij->j", self.factor, self.factor)
        return self.remember("precisions", column_norms)[rows]

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        backend, kernel, queries = (
            executor.backend,
            system.kernel,
            system.embed(executor.backend, X),
        )
        purpose, remedy = f"The covariance of {len(X):,} rows", "Use return_std, or fewer rows."
        memory.require(24.0 * len(X) * len(system), purpose, remedy, backend.free_bytes)
        between = backend.covariance(kernel, system.points(backend), queries)
        whitened = _lower_product(backend, self.on_device(backend, "factor"), between)
        out = np.empty((len(X), len(X)))
        for rows in spans(len(X), _CHUNK_ENTRIES // len(X)):
            explained = backend.matmul(whitened[:, rows].T, whitened)
            out[rows] = backend.to_host(
                backend.covariance(kernel, queries[rows], queries) - explained
            )
        # A Python kernel may give a row a variance of its own, which tiles do not show.
        explained = backend.to_host(backend.column_dots(whitened, whitened))
        np.fill_diagonal(out, kernel.prior_variance(X) - explained)
        return out


def require_room_for_factor(backend: Backend, rows: int, copies: int = 1) -> None:
    purpose, remedy, size = f"A dense factor of {rows:,} rows", "Lower dense_limit.", 8.0 * rows**2
    if rows > backend.widest_factor:
        raise MemoryLimitError(
            f"{purpose} is too large for a GPU, which factorises at most "
            f'{backend.widest_factor:,}. Lower dense_limit, or pass device="cpu".'
        )
    memory.require(size * copies * backend.factor_copies, purpose, remedy, backend.free_bytes)
    if backend.has_own_memory:  # The model keeps its factor on the host.
        memory.require(size, purpose, remedy)


def _lower_panels(backend: Backend, lower: Array, vectors: Array) -> Iterator[Array]:
    """Yield ``lower @ vectors`` some rows at a time, which skips most of the zeros."""
    for rows in spans(len(lower), 384):
        yield backend.matmul(lower[rows, : rows.stop], vectors[: rows.stop])


def _lower_product(backend: Backend, lower: Array, vectors: Array) -> Array:
    return backend.xp.concatenate(list(_lower_panels(backend, lower, vectors)))


def _dense_solve(backend: Backend, factor: Array, targets: Array) -> Array:
    return backend.matmul(factor.T, _lower_product(backend, factor, targets))


@dataclass(frozen=True, eq=False)
class IterativePosterior(_Exact):
    inducing: InducingPoints
    seed: int

    def _solve(
        self, executor: LocalExecutor, system: KernelSystem, targets: Array, tolerance: float
    ) -> cg.Solve:
        make = partial(build_preconditioner, executor, system, self.inducing, self.seed, Progress())
        preconditioner = self.remember_on(executor.backend, "preconditioner", make)
        return solve_to_tolerance(executor, preconditioner, targets, tolerance=tolerance)[0]

    def solve(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        return self._solve(executor, system, targets, _TOLERANCE).solution

    def explained(self, executor: LocalExecutor, system: KernelSystem, targets: Array) -> Array:
        # With the residual added, the error is the square of the solve's error. It can only make
        # the predictive variance larger, never smaller.
        solve = self._solve(executor, system, targets, 30 * _TOLERANCE)
        return executor.backend.column_dots(solve.solution, targets + solve.residual)

    def precisions(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> np.ndarray:
        units = executor.backend.to_device(np.arange(len(system))[:, None] == rows, np.float64)
        return executor.backend.to_host(self.explained(executor, system, units))

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        backend, kernel = executor.backend, system.kernel
        queries, points = system.embed(backend, X), system.points(backend)
        out = np.empty((len(X), len(X)))
        for some in spans(len(X), _CHUNK_ENTRIES // max(len(system), len(X))):
            solved = self.solve(executor, system, backend.covariance(kernel, points, queries[some]))
            explained = backend.kernel_product(kernel, queries, points, solved)
            out[:, some] = backend.to_host(
                backend.covariance(kernel, queries, queries[some]) - explained
            )
        return out


def solve_to_tolerance(
    executor: Executor,
    preconditioner: Preconditioner,
    targets: Array,
    start: Array = None,
    tolerance: float = _TOLERANCE,
    progress: Progress | None = None,
) -> tuple[cg.Solve, float]:
    """Solve by CG, and also return the largest relative residual."""
    backend, system = executor.backend, preconditioner.system

    def multiply(vectors: Array) -> Array:
        if progress is not None:
            progress.step("solving")
        return executor.total(partial_product, (system, np.float64), vectors)

    norms = backend.xp.sqrt(backend.xp.abs(backend.column_dots(targets, preconditioner(targets))))
    solve = cg.solve(
        backend, multiply, preconditioner, targets, tolerance * norms, _MAX_ITERATIONS, start
    )
    if not solve.converged:
        warn(
            NotConvergedWarning,
            f"CG stopped after {solve.iterations} iterations at a relative residual of "
            f"{solve.shortfall * tolerance:.2g}, against {tolerance:.2g}. That iterate is kept. "
            "Give the kernel more noise, raise dense_limit, or use posterior='auto'.",
        )
    return solve, solve.shortfall * tolerance
