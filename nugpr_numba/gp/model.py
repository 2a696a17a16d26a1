"""A fitted model, which never changes, and its answers in the user's units.

Arrays of results have a last axis of outputs here, even if there is only one output.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils import memory
from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends import Size
from nugpr_numba.backends.python_kernel import PythonKernel
from nugpr_numba.errors import UpdateWarning, warn
from nugpr_numba.gp.clusters.grouping import ClusterRequest, Clusters
from nugpr_numba.gp.condition import condition, device_of, require_compiled, require_solvable
from nugpr_numba.gp.data import RawData, ScaledData
from nugpr_numba.gp.kernels.items import items_of
from nugpr_numba.gp.kernels.python import why_uncompiled
from nugpr_numba.gp.plan import plan_posterior
from nugpr_numba.gp.posterior import queries, sampling
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.trend import FittedTrend, TrendPosterior
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.train import train
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.executors import Executor

_LARGEST_GROWTH = 2.0
_BYTES_A_ROW = 400  # Indices, vectors and the search tree, besides the copies of X and y
_COVARIANCE_WORKSPACE = 6e8  # Bytes of the tiles that a covariance is put together from
_BYTES_A_COLUMN_PAIR = 48  # The chain rule's matrices, when each column has a lengthscale


def require_room_to_fit(rows: int, columns: int, outputs: int, settings: Settings) -> None:
    purpose = f"Fitting {rows:,} rows of {columns:,} columns"
    needed = float(rows) * (_BYTES_A_ROW + 48 * columns + 64 * outputs)
    memory.require(needed, purpose, "Fit a sample of the rows.")
    if isinstance(settings.kernel, str):
        remedy = "Use fewer columns, or a kernel object with one lengthscale."
        memory.require(needed + _BYTES_A_COLUMN_PAIR * columns**2, purpose, remedy)


def work_size(
    rows: int, columns: int, pairs: int, settings: Settings, kernel: Kernel | str
) -> Size:
    """Describe the work of a fit on these training rows."""
    is_python_kernel = bool(why_uncompiled(kernel, columns))
    return Size(rows, columns, pairs, rows <= settings.dense_limit, is_python_kernel)


def _scaled(raw: RawData, settings: Settings) -> ScaledData:
    """Only a noise that our trainer has learned is trusted to go under the usual floor."""
    data, is_ours = raw.scaled(), isinstance(settings.kernel, str)
    if not is_ours or settings.follows_scikit_learn or len(data) > settings.dense_limit:
        return data
    return replace(data, floor_fraction=min(len(data) / settings.tuning.floor_rows, 1.0))


@dataclass(frozen=True, eq=False)
class Model(Remembers):
    settings: Settings
    raw: RawData
    kernel: Kernel
    clusters: Clusters
    history: list[dict[str, Any]]
    solution: Solution  # With a trend, this is for what least squares leaves of y, and the basis.
    learned_rows: int  # The kernel was learned on this many first rows. `extended` added the rest.
    trend: FittedTrend | None = None
    converged: bool | None = None  # Releases before 0.3.0 did not record it.
    plan: tuple[str, ...] = ()  # In words, for a user to read

    @classmethod
    def learn(
        cls,
        executor: Executor,
        raw: RawData,
        settings: Settings,
        request: ClusterRequest,
        progress: Progress,
    ) -> "Model":
        data = _scaled(raw, settings)
        require_solvable(executor.backend, data, settings)
        with executor.backend.annotate("train"):
            training = train(
                executor.backend, device_of(executor), data, settings, request, progress
            )
        plan, kernel = training.plan, training.kernel
        solution, trend = condition(executor, data, kernel, plan.posterior, settings, progress)
        return cls(
            settings=settings,
            raw=raw,
            kernel=kernel,
            clusters=training.clusters,
            history=training.history,
            solution=solution,
            learned_rows=len(data),
            trend=trend,
            converged=training.converged,
            plan=tuple(plan.lines()),
        )

    def solved_again(
        self, executor: Executor, raw: RawData, settings: Settings, progress: Progress
    ) -> "Model":
        """Return the model for these rows and settings, with the same kernel. Ours come first."""
        data = _scaled(raw, settings)
        require_compiled(data, self.kernel, settings)
        plan = plan_posterior(len(data), settings, device_of(executor))
        solution, trend = condition(
            executor, data, self.kernel, plan, settings, progress, self.solution
        )
        kept = takewhile(lambda line: not line.startswith(("Updated", "Posterior")), self.plan)
        lines = (*kept, f"Updated to {len(data):,} rows, with the same kernel.", *plan.lines())
        return replace(self, raw=raw, solution=solution, trend=trend, plan=lines)

    def extended(
        self,
        executor: Executor,
        X: np.ndarray,
        y: np.ndarray,
        noise_variance: np.ndarray,
        progress: Progress,
        weights: np.ndarray | None = None,
    ) -> "Model":
        """Return the model with more rows and the same kernel."""
        old, system = self.raw, self.solution.system
        require_room_to_fit(len(old.X) + len(X), X.shape[1], y.shape[1], self.settings)
        rows = old.followed_by(X, y, noise_variance, weights, self.settings.shared_alpha)
        normalize = self.settings.normalize_y
        raw = RawData.of(rows.X, rows.y, rows.noise_variance, normalize, rows.weights, rows.alpha)
        change = self._change(raw, raw.scaled()) if self.settings.optimizer else ""
        if change:
            warn(UpdateWarning, f"{change}, but update keeps kernel_. Call fit on all the rows.")
        model = self.solved_again(executor, raw, self.settings, progress)
        return replace(model, clusters=self.clusters.joined_by(X, system.space))

    def _change(self, raw: RawData, data: ScaledData) -> str:
        """Say what in a longer table makes the learned kernel wrong for it, if anything does."""
        X, y, noise = (a[: self.learned_rows] for a in (raw.X, raw.y, raw.noise_variance))
        weights = None if raw.weights is None else raw.weights[: self.learned_rows]
        first = RawData.of(X, y, noise, self.settings.normalize_y, weights)
        old, rows = first.scaled(), f"the first {self.learned_rows:,} rows"
        growth = float((raw.scale / first.scale).max())
        woken = np.flatnonzero(data.extent.varies & ~old.extent.varies)
        if data.y.any() and not old.y.any():
            return f"y was constant on {rows}"
        if len(woken) and isinstance(self.settings.kernel, str):
            return f"column {woken[0]} was constant on {rows}, so it is ignored"
        if growth > _LARGEST_GROWTH:
            return f"The standard deviation of y grew {growth:.3g} times, and the noise's with it"
        return ""

    def describe(self) -> str:
        lines = self.plan or ("A release before 0.3.0 fitted this model, and kept no plan.",)
        return "\n".join([*lines, self.solution.describe()]).strip()

    def size(self, queries: int, is_joint: bool = False) -> Size:
        """Describe the work of predicting so many rows, or ``is_joint``, their covariance too."""
        rows, columns = self.raw.X.shape
        solves = self.solution.refinement.method == "exact"  # Even one std then takes CG.
        pairs = max(rows, queries) ** 2 if is_joint or solves else rows * queries
        is_python_kernel = isinstance(self.solution.system.kernel, PythonKernel)
        return Size(rows, columns, pairs, rows <= self.settings.dense_limit, is_python_kernel)

    @property
    def outputs(self) -> int:
        return self.raw.y.shape[1]

    @cached_property
    def items(self) -> np.ndarray | None:
        """What the kernel is on, if that is not rows of numbers. X then holds positions in this."""
        return items_of(self.kernel)

    @cached_property
    def predictor(self) -> Solution:
        """The solution that answers for y itself, trend included, in the kernel's units."""
        if self.trend is None:
            return self.solution
        return replace(self.solution, posterior=TrendPosterior(self.solution.posterior, self.trend))

    @cached_property
    def noise_variance(self) -> float:
        """The kernel's own noise on a row of weight 1, in the kernel's units."""
        return self.solution.system.data.flatten(self.kernel).noise_variance

    @property
    def trend_coefficients(self) -> np.ndarray:
        """Those of the monomials of X, in the user's units, of shape (monomials, outputs)."""
        assert self.trend is not None
        coefficients = self.trend.coefficients * self.raw.scale
        coefficients[0] += self.raw.offset
        return coefficients

    def training_data(self) -> ScaledData:
        """Return all rows as a likelihood takes them."""
        data = _scaled(self.raw, self.settings)
        return data if self.trend is None else self.trend.basis.detrended(data)

    def _noise(self, include_noise: bool) -> float:
        """The jitter counts too, since the fit has treated it as noise."""
        return self.noise_variance + self.solution.system.jitter if include_noise else 0.0

    def _std(self, variance: np.ndarray) -> np.ndarray:
        """This overwrites ``variance``, so that a large result is not held twice."""
        std = np.sqrt(variance, out=variance)[:, None]
        return np.multiply(std, self.raw.scale, out=std if self.outputs == 1 else None)

    def _require_result(self, rows: int, values_a_row: int) -> None:
        needed = 8.0 * rows * values_a_row * self.outputs
        memory.require(needed, f"The result for {rows:,} rows", "Ask for fewer rows at a time.")

    def moments(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        self._require_result(len(X), 4)
        mean, *variance = queries.at_points(executor, self.predictor, "moments", X, with_std)
        mean *= self.raw.scale
        mean += self.raw.offset
        if not with_std:
            return [mean]
        variance[0] += self._noise(include_noise)
        return [mean, self._std(variance[0])]

    def covariance(self, executor: Executor, X: np.ndarray, include_noise: bool) -> np.ndarray:
        result = 8.0 * len(X) ** 2 * (1 if self.outputs == 1 else self.outputs + 1)
        memory.require(
            result + min(4 * result, _COVARIANCE_WORKSPACE),
            f"The covariance of {len(X):,} rows (return_cov=True)",
            "Use return_std=True, sample_y for joint draws, or fewer rows.",
        )
        matrix = queries.covariance(executor, self.predictor, X)
        matrix[np.diag_indices(len(X))] += self._noise(include_noise)
        out = matrix[:, :, None] if self.outputs == 1 else None
        return np.multiply(matrix[:, :, None], self.raw.scale**2, out=out)

    def gradients(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        self._require_result(len(X), 4 * X.shape[1])
        grad_mean, *rest = queries.at_points(executor, self.predictor, "gradients", X, with_std)
        if not with_std:
            return [grad_mean * self.raw.scale]
        std = np.sqrt(rest[0] + self._noise(include_noise))[:, None]
        # Where the std is zero it is at a minimum, and zero is the one gradient that all sides
        # share.
        grad_std = np.divide(rest[1], 2 * std, out=np.zeros(X.shape), where=std > 0)
        return [grad_mean * self.raw.scale, grad_std[:, :, None] * self.raw.scale]

    def leave_one_out(self, executor: Executor) -> list[np.ndarray]:
        error, variance = queries.leave_one_out(executor, self.predictor)
        return [self.raw.y - error * self.raw.scale, self._std(variance)]

    def samples(
        self, executor: Executor, X: np.ndarray, count: int, seed: int, include_noise: bool
    ) -> np.ndarray:
        """Return joint draws, of shape (rows, outputs, count)."""
        needed = 8.0 * len(X) * sampling.values_a_point(self.predictor, self.outputs * count)
        purpose = f"Drawing {count:,} samples at {len(X):,} rows"
        memory.require(needed, purpose, "Lower n_samples, or ask for fewer rows.")
        rng = np.random.default_rng(seed)
        draws = sampling.deviations(executor, self.predictor, X, self.outputs * count, rng)
        if include_noise:
            draws += np.sqrt(self._noise(True)) * rng.standard_normal(draws.shape)
        draws = draws.reshape(len(X), self.outputs, count) * self.raw.scale[:, None]
        return draws + self.moments(executor, X, False, False)[0][:, :, None]
