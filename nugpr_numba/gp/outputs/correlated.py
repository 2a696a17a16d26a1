"""A fitted coregionalisation, which answers in the shapes that a `Model` does."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends import Size
from nugpr_numba.errors import NotConvergedWarning, warn
from nugpr_numba.gp.condition import device_of
from nugpr_numba.gp.data import RawData, ScaledData
from nugpr_numba.gp.duplicates import without_duplicates
from nugpr_numba.gp.outputs.coregionalisation import Coregionalisation
from nugpr_numba.gp.outputs.start import find_start
from nugpr_numba.gp.outputs.table import one_output, row_weights
from nugpr_numba.gp.outputs.training import train
from nugpr_numba.gp.plan import plan_posterior
from nugpr_numba.gp.posterior import queries, sampling
from nugpr_numba.gp.posterior.build import Solution, build_posterior
from nugpr_numba.gp.posterior.exact import require_room_for_factor
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import History
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.executors import Executor

MOST_OUTPUTS = 16  # The hyperparameters grow with the square of the outputs.


def _normalised(table: RawData, is_centred: bool) -> RawData:
    """The prior is for outputs of about 1, so they are scaled even if they are not centred."""
    alone = [one_output(table, at, True) for at in range(table.y.shape[1])]
    mean, std = np.array([(each.offset[0], each.scale[0]) for each in alone]).T
    if is_centred:
        return replace(table, offset=mean, scale=std)
    return replace(table, scale=np.hypot(mean, std))


def _known_noise(raw: RawData, settings: Settings) -> np.ndarray:
    """Return that of each value of normalised y."""
    known = raw.noise_variance[:, None] / raw.scale / raw.scale
    if raw.alpha is None:
        return known
    alpha = (raw.alpha / row_weights(raw))[:, None]
    return known + (alpha if settings.normalize_y else alpha / raw.scale / raw.scale)


def stacked_data(raw: RawData, covariance: Coregionalisation, settings: Settings) -> ScaledData:
    """Return a stacked row for each value of y, in the order of the table."""
    cells = rows, outputs = np.nonzero(~np.isnan(raw.y))
    weights = row_weights(raw)[rows]
    X = covariance.stacked(raw.X[rows], outputs, weights**-0.5, rows)
    noise = _known_noise(raw, settings)[cells] + covariance.own_noise[outputs] / weights
    y = (raw.y[cells] - raw.offset[outputs]) / raw.scale[outputs]
    return ScaledData(X, y[:, None], noise + covariance.floor)


def _solve(
    executor: Executor,
    raw: RawData,
    covariance: Coregionalisation,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None = None,
) -> tuple[Solution, list[str]]:
    data, tuning = stacked_data(raw, covariance, settings), settings.tuning
    dearer = replace(tuning, refinement_budget=tuning.refinement_budget / tuning.coregional_cost)
    plan = plan_posterior(len(data), replace(settings, tuning=dearer), device_of(executor))
    solution = build_posterior(executor, data, covariance.kernel, plan, settings, progress, earlier)
    return solution, plan.lines()


@dataclass(frozen=True, eq=False)
class CorrelatedModel(Remembers):
    settings: Settings
    raw: RawData  # Every row, with NaN in y
    coregionalisation: Coregionalisation
    solution: Solution  # Of the stacked rows
    history: list[dict[str, Any]]
    converged: bool
    plan: tuple[str, ...]  # The first line tells of the training.
    items = None

    @classmethod
    def learn(
        cls, executor: Executor, table: RawData, settings: Settings, progress: Progress
    ) -> "CorrelatedModel":
        raw, values = _normalised(table, settings.normalize_y), int(np.sum(~np.isnan(table.y)))
        if values <= settings.dense_limit:
            require_room_for_factor(executor.backend, values)
        known = _known_noise(raw, settings)
        data = ScaledData(raw.X, (raw.y - raw.offset) / raw.scale, known.max(axis=1), raw.weights)
        data, owner = without_duplicates(data, settings.tuning)
        known = known if owner is None else np.zeros(data.y.shape)
        history = History(progress, settings.max_iter)
        with executor.backend.annotate("train"):
            start = find_start(executor, data, known, settings, progress)
            covariance, converged = train(data, known, start, settings, history)
        if not converged:
            warn(
                NotConvergedWarning,
                f"The outputs' correlations still moved after max_iter={settings.max_iter} steps. "
                "Raise max_iter.",
            )
        solution, lines = _solve(executor, raw, covariance, settings, progress)
        sample = "all rows" if len(start.blocks) == 1 else f"{len(start.blocks)} blocks of rows"
        plan = (f"Training: two terms and the noise, by Newton steps on {sample}.", *lines)
        return cls(settings, raw, covariance, solution, history.records, converged, plan)

    def extended(
        self,
        executor: Executor,
        X: np.ndarray,
        y: np.ndarray,
        noise_variance: np.ndarray,
        progress: Progress,
        weights: np.ndarray | None = None,
    ) -> "CorrelatedModel":
        """Each output keeps its offset and scale, since the slopes between outputs rest on them."""
        raw = self.raw.followed_by(X, y, noise_variance, weights, self.settings.shared_alpha)
        solution, lines = _solve(
            executor, raw, self.coregionalisation, self.settings, progress, self.solution
        )
        return replace(self, raw=raw, solution=solution, plan=(self.plan[0], *lines))

    @property
    def outputs(self) -> int:
        return self.raw.y.shape[1]

    def describe(self) -> str:
        values, rows = len(self.solution.system), len(self.raw.X)
        heading = f"{values:,} values of {self.outputs} correlated outputs, in {rows:,} rows."
        return "\n".join([heading, *self.plan, self.solution.describe()]).strip()

    def size(self, queries: int, is_joint: bool = False) -> Size:
        (rows, columns), queries = self.solution.system.data.X.shape, queries * self.outputs
        solves = self.solution.refinement.method == "exact"
        pairs = max(rows, queries) ** 2 if is_joint or solves else rows * queries
        return Size(rows, columns, pairs, rows <= self.settings.dense_limit)

    def _stacked(self, X: np.ndarray, include_noise: bool) -> np.ndarray:
        """Return a stacked row for each output at each row of X, which has a noise of its own."""
        rows, outputs = np.divmod(np.arange(len(X) * self.outputs), self.outputs)
        gains, numbers = np.full(len(rows), float(include_noise)), len(self.raw.X) + rows
        return self.coregionalisation.stacked(X[rows], outputs, gains, numbers * include_noise)

    @property
    def jitter(self) -> float:
        return self.coregionalisation.floor + self.solution.system.jitter

    def _own_noise(self, include_noise: bool) -> np.ndarray:
        """Return each output's noise that the stacked kernel leaves to the diagonal."""
        return (self.coregionalisation.own_noise + self.jitter) * include_noise

    def _ask(
        self, executor: Executor, question: str, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        """Return the posterior's answers, each with an axis of rows and then one of outputs."""
        needed = 48.0 * len(X) * self.outputs * self.solution.system.data.X.shape[1]
        memory.require(needed, f"The result for {len(X):,} rows", "Ask for fewer rows at a time.")
        stacked = self._stacked(X, include_noise)
        answers = queries.at_points(executor, self.solution, question, stacked, with_std)
        return [each.reshape(len(X), self.outputs, -1) for each in answers]

    def moments(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        mean, *variance = self._ask(executor, "moments", X, with_std, include_noise)
        stds = [np.sqrt(each[..., 0] + self._own_noise(include_noise)) for each in variance]
        scale = self.raw.scale
        return [mean[..., 0] * scale + self.raw.offset, *(std * scale for std in stds)]

    def gradients(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        grad_mean, *rest = self._ask(executor, "gradients", X, with_std, include_noise)
        gradients = [grad_mean]
        if with_std:
            std = np.sqrt(rest[0] + self._own_noise(include_noise)[:, None])
            gradients.append(
                np.divide(rest[1], 2 * std, out=np.zeros(rest[1].shape), where=std > 0)
            )
        return [each[..., : X.shape[1]].transpose(0, 2, 1) * self.raw.scale for each in gradients]

    def covariance(self, executor: Executor, X: np.ndarray, include_noise: bool) -> np.ndarray:
        """Return each output's covariance with itself."""
        purpose = f"The covariance of {len(X):,} rows (return_cov=True)"
        memory.require(8.0 * len(X) ** 2 * (self.outputs + 5), purpose, "Ask for fewer rows.")
        stacked, result = self._stacked(X, include_noise), np.empty((len(X), len(X), self.outputs))
        for at, noise in enumerate(self._own_noise(include_noise)):
            matrix = queries.covariance(executor, self.solution, stacked[at :: self.outputs])
            matrix[np.diag_indices(len(X))] += noise
            result[:, :, at] = matrix * self.raw.scale[at] ** 2
        return result

    def leave_one_out(self, executor: Executor) -> list[np.ndarray]:
        """Predict each value from all the others, those of its own row too. Gaps are filled."""
        raw, (mean, variance) = self.raw, np.empty((2, *self.raw.y.shape))
        is_measured, covariance = ~np.isnan(raw.y), self.coregionalisation
        errors, variance[is_measured] = queries.leave_one_out(executor, self.solution)
        mean[is_measured] = (self.solution.system.data.y - errors)[:, 0]
        gaps = rows, outputs = np.nonzero(~is_measured)
        if len(rows):
            weights = row_weights(raw)[rows]
            stacked = covariance.stacked(raw.X[rows], outputs, weights**-0.5, rows)
            filled, spread = queries.at_points(executor, self.solution, "moments", stacked, True)
            mean[gaps] = filled[:, 0]
            variance[gaps] = spread + covariance.own_noise[outputs] / weights + self.jitter
        return [mean * raw.scale + raw.offset, np.sqrt(variance) * raw.scale]

    def samples(
        self, executor: Executor, X: np.ndarray, count: int, seed: int, include_noise: bool
    ) -> np.ndarray:
        """Return draws that are joint across the outputs too, of shape (rows, outputs, count)."""
        needed = 8.0 * len(X) * self.outputs * sampling.values_a_point(self.solution, count)
        purpose = f"Drawing {count:,} samples at {len(X):,} rows"
        memory.require(needed, purpose, "Lower n_samples, or ask for fewer rows.")
        rng, stacked = np.random.default_rng(seed), self._stacked(X, include_noise)
        draws = sampling.deviations(executor, self.solution, stacked, count, rng)
        draws = draws.reshape(len(X), self.outputs, count)
        draws += np.sqrt(self._own_noise(include_noise))[:, None] * rng.standard_normal(draws.shape)
        mean = self.moments(executor, X, False, False)[0]
        return mean[:, :, None] + draws * self.raw.scale[:, None]
