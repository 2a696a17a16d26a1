"""A structure together with the engine's GP on its features."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.latent import Latent
from nugpr_numba.auto.likelihoods.families import Gaussian
from nugpr_numba.auto.likelihoods.laplace import find_mode
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped.structure import Rows, Structure
from nugpr_numba.gp.clusters.grouping import ClusterRequest
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.posterior import queries
from nugpr_numba.gp.posterior.smoothing import smoother
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

_RIDGE_ROWS = 10.0


def _along(line: np.ndarray, made: Rows) -> np.ndarray:
    return line[0] + made.straight @ line[1:, None]


def _outputs(values: np.ndarray, line: np.ndarray | None, made: Rows) -> np.ndarray:
    return values if line is None else np.hstack([values, _along(line, made)])


def fit_line(made: Rows, targets: Targets) -> np.ndarray:
    """The intercept and slopes of a ridge regression of what the trend leaves of y."""
    straight = made.straight
    centre = np.average(straight, 0, targets.weights)
    X, y = straight - centre, (targets.y - made.trend)[:, 0]
    weighted = X.T * targets.weights
    slopes = np.linalg.solve(weighted @ X + _RIDGE_ROWS * np.eye(X.shape[1]), weighted @ y)
    return np.append(np.average(y, weights=targets.weights) - centre @ slopes, slopes)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Far from its rows a GP returns to the trend, which was learned between neighbours.

    How y follows a column over the whole table can differ from that, and is the better guide across
    a wide gap. So the mean may also lean towards a least-squares ``line``, as far as the GP is in
    the dark. The engine then has that line as a second output, to show what it already conveys.
    """

    structure: Structure
    engine: Model
    line: np.ndarray | None = None
    lean: float = 1.0  # The fraction of the way that it goes

    def _parts(
        self, made: Rows, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[Latent, np.ndarray]:
        lean = 0 * made.trend
        if self.line is not None:
            darkness = variance[:, None] / self.structure.signal
            lean = self.lean * darkness * (_along(self.line, made) - mean[:, 1:])
        noise = made.noise + self.engine.solution.system.jitter
        return Latent(mean[:, : self.structure.outputs] + made.trend, variance, noise), lean

    def parts(
        self, executor: Executor, made: Rows, with_variance: bool = True
    ) -> tuple[Latent, np.ndarray]:
        """The answer without the line, and what the line adds to its mean."""
        with_variance |= self.line is not None
        mean, *std = self.engine.moments(executor, made.features, with_variance, False)
        return self._parts(made, mean, std[0][:, 0] ** 2 if with_variance else np.zeros(len(mean)))

    def latent(self, executor: Executor, made: Rows, with_variance: bool = True) -> Latent:
        latent, lean = self.parts(executor, made, with_variance)
        return replace(latent, mean=latent.mean + lean)

    def leave_one_out(self, executor: Executor, made: Rows, rows: np.ndarray) -> Latent:
        """``made`` is of these ``rows`` of the engine's."""
        solution = self.engine.solution
        errors, variance = queries.leave_one_out(executor, solution, rows)
        variance = np.maximum(variance - solution.system.diagonal[rows], 0.0)
        latent, lean = self._parts(made, self.engine.raw.y[rows] - errors, variance)
        return replace(latent, mean=latent.mean + lean)

    def draws(self, executor: Executor, made: Rows, count: int, seed: int) -> np.ndarray:
        """Return the engine's joint draws as normal scores, which are zero where it is certain."""
        mean, std = (
            each[:, :1] for each in self.engine.moments(executor, made.features, True, False)
        )
        draws = self.engine.samples(executor, made.features, count, seed, False)[:, 0]
        return np.divide(draws - mean, std, out=np.zeros(draws.shape), where=std > 0)

    def extended(
        self, executor: Executor, made: Rows, targets: Targets, progress: Progress
    ) -> "Predictor":
        """With more rows of a Gaussian likelihood."""
        values, noise = targets.pseudo_observations(targets.y, made.noise)
        outputs = _outputs(values - made.trend, self.line, made)
        return replace(
            self, engine=self.engine.extended(executor, made.features, outputs, noise, progress)
        )


def _tolerance(rows: int) -> float:
    """On Laplace's RMS step, in stds of a pseudo-observation. Dear steps buy fewer digits."""
    return min(max((rows / 1e4) ** 3, 1e-6), 0.03)


def condition(
    executor: Executor,
    settings: Settings,
    structure: Structure,
    line: np.ndarray | None,
    made: Rows,
    targets: Targets,
    latent: np.ndarray,
    progress: Progress,
) -> tuple[Predictor, np.ndarray]:
    """Give the rows to the engine. Also returns their latent values, which ``latent`` is near."""
    base = made.trend + targets.offset[:, None]
    if not isinstance(targets.likelihood, Gaussian):
        smooth = partial(
            smoother, executor, made.features, structure.flat_kernel, settings, progress
        )
        unit = min(float(np.median(targets.pseudo_observations(latent, made.noise)[1])), 1.0) ** 0.5
        latent = find_mode(
            smooth, targets, base, made.noise, latent, _tolerance(len(targets)) * unit
        )
    values, noise = targets.pseudo_observations(latent, made.noise)
    settings = replace(
        settings, kernel=structure.kernel(), optimizer=None, max_iter=0, normalize_y=False
    )
    raw = RawData.of(made.features, _outputs(values - base, line, made), noise, normalize=False)
    one_cluster = ClusterRequest(labels=np.zeros(len(targets), np.intp))  # Nothing is trained.
    engine = Model.learn(executor, raw, settings, one_cluster, progress)
    return Predictor(structure, engine, line), latent
