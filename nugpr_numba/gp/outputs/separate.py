"""A model for each output, which together answer in the shapes that one `Model` does."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends import Size
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.outputs.table import row_weights
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.executors import Executor


def _side_by_side(answers: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(parts, axis=-1) for parts in zip(*answers, strict=True)]


@dataclass(frozen=True, eq=False)
class SeparateModel(Remembers):
    settings: Settings
    raw: RawData  # Every row, with NaN in y
    models: tuple[Model, ...]
    items = None

    @property
    def outputs(self) -> int:
        return len(self.models)

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self.models)

    def describe(self) -> str:
        parts = [f"Output {at}: {model.describe()}" for at, model in enumerate(self.models)]
        return "\n".join(parts)

    def size(self, queries: int, is_joint: bool = False) -> Size:
        return max(self.models, key=lambda model: len(model.raw.X)).size(queries, is_joint)

    def extended(
        self,
        executor: Executor,
        X: np.ndarray,
        y: np.ndarray,
        noise_variance: np.ndarray,
        progress: Progress,
        weights: np.ndarray | None = None,
    ) -> "SeparateModel":
        def extend(model: Model, values: np.ndarray) -> Model:
            rows = np.flatnonzero(~np.isnan(values))
            if not len(rows):
                return model
            own = None if weights is None else weights[rows]
            new = (X[rows], values[rows, None], noise_variance[rows])
            return model.extended(executor, *new, progress, own)

        raw = self.raw.followed_by(X, y, noise_variance, weights, self.settings.shared_alpha)
        return replace(self, raw=raw, models=tuple(map(extend, self.models, y.T)))

    def moments(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        arguments = (executor, X, with_std, include_noise)
        return _side_by_side([model.moments(*arguments) for model in self.models])

    def gradients(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        arguments = (executor, X, with_std, include_noise)
        return _side_by_side([model.gradients(*arguments) for model in self.models])

    def covariance(self, executor: Executor, X: np.ndarray, include_noise: bool) -> np.ndarray:
        purpose = f"The covariance of {len(X):,} rows (return_cov=True)"
        memory.require(16.0 * len(X) ** 2 * self.outputs, purpose, "Ask for fewer rows.")
        parts = [model.covariance(executor, X, include_noise) for model in self.models]
        return np.concatenate(parts, axis=-1)

    def leave_one_out(self, executor: Executor) -> list[np.ndarray]:
        """A value that was not measured has nothing to leave out, and gets its prediction."""
        mean, std = np.empty((2, *self.raw.y.shape))
        for at, model in enumerate(self.models):
            is_gap = np.isnan(self.raw.y[:, at])
            mean[~is_gap, at], std[~is_gap, at] = np.hstack(model.leave_one_out(executor)).T
            if is_gap.any():
                filled, spread = np.hstack(
                    model.moments(executor, self.raw.X[is_gap], True, False)
                ).T
                noise = model.noise_variance / row_weights(self.raw)[is_gap]
                noise = (noise + model.solution.system.jitter) * model.raw.scale**2
                mean[is_gap, at], std[is_gap, at] = filled, np.sqrt(spread**2 + noise)
        return [mean, std]

    def samples(
        self, executor: Executor, X: np.ndarray, count: int, seed: int, include_noise: bool
    ) -> np.ndarray:
        seeds = np.random.SeedSequence(seed).generate_state(self.outputs).tolist()
        draws = [
            model.samples(executor, X, count, own_seed, include_noise)
            for model, own_seed in zip(self.models, seeds, strict=True)
        ]
        return np.concatenate(draws, axis=1)
