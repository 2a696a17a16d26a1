"""A whole training: which kernels are tried, on which rows, in what order."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.backends.interface import Backend
from nugpr_numba.conditioning import conditioning_index
from nugpr_numba.errors import PoorClustersWarning, warn
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.kernels.named import SMOOTHNESS, named_kernel, with_noise
from nugpr_numba.kernels.parameters import Parametrisation, parametrise
from nugpr_numba.observations import Observations
from nugpr_numba.precision import NOISE_FLOOR, top_up
from nugpr_numba.progress import Progress
from nugpr_numba.settings import Settings
from nugpr_numba.training import starts
from nugpr_numba.training.closed_form import (
    Objective,
    clustered_objective,
    conditional_objective,
    exact_objective,
)
from nugpr_numba.training.covariance import ClusteredRows
from nugpr_numba.training.descent import Softplus
from nugpr_numba.training.diagnosis import is_all_noise, noise_ceiling, warn_of_faults
from nugpr_numba.training.grouping import (
    CLUSTER_ROWS,
    ClusterRequest,
    Clusters,
    make_clusters,
    survey_clusters,
)
from nugpr_numba.training.history import History, Optimum, likeliest
from nugpr_numba.training.lbfgs import minimise
from nugpr_numba.training.newton import polish
from nugpr_numba.training.orchestrator import algorithm1

_SCOUT = (128, 16)  # Rows in a cluster, and clusters
_SURVEY = (192, 24)
_SAMPLE_ROWS = 8192  # Of the user's clusters. More rows hardly move the optimum.
_POLISH_BLOCKS = 144
_CLOSE_LOSSES, _MISLEADING_LOSS = 0.04, 0.15
_FLOAT32_ROWS = 20_000  # Past this, the sample errs far more than float32 does.
_EXACT_ROWS = 2500  # Up to here, the last stage is on the exact likelihood.
_CHEAP_EXACT_ROWS = 1000  # Past this, the conditional likelihood prepares that stage.


@dataclass(frozen=True, eq=False)
class Training:
    kernel: Kernel
    clusters: Clusters
    history: list[dict[str, Any]]


def train(
    backend: Backend,
    data: Observations,
    settings: Settings,
    request: ClusterRequest,
    progress: Progress,
) -> Training:
    is_informative = data.y.any(axis=0)
    if is_informative.any() and not is_informative.all():  # Constants would dilute the variances.
        data = replace(data, y=data.y[:, is_informative])
    trainer = _Trainer(backend, data, settings, request, History(progress, settings.max_epochs))
    optimum = trainer.start()
    if settings.optimizer is None or not len(optimum.theta) or len(data) == 1:
        clusters = trainer.clusters(optimum)
    else:
        run = trainer.run_lbfgs if settings.optimizer == "lbfgs" else trainer.run_algorithm1
        optimum, clusters = run(optimum)
        optimum = _with_floor_as_noise(data, optimum)
        # Our own bounds are limits that a fit may rightly reach: no noise, or an unused column.
        warn_of_faults(data, optimum, trainer.names_with_user_bounds(optimum.parametrisation))
    parametrisation = optimum.parametrisation
    is_unmoved = np.array_equal(optimum.theta, parametrisation.start)
    kernel = parametrisation.kernel if is_unmoved else parametrisation.kernel_at(optimum.theta)
    return Training(kernel, clusters, trainer.history.records)


def _flat(optimum: Optimum) -> FlatKernel:
    return optimum.parametrisation.flat(optimum.theta)


def _unless_misled(given: Optimum, own: Optimum, survey: Objective) -> Optimum:
    """``K''`` on tiny or scattered clusters is so far from ``K`` that its optimum is useless."""
    own = replace(own, rows=survey.rows, loss=survey.evaluate(_flat(own)).loss)
    gap = survey.evaluate(_flat(given)).loss - own.loss
    if gap < _MISLEADING_LOSS:
        return given
    warn(
        PoorClustersWarning,
        f"The kernel learned on the given clusters is {gap:.2g} a row less likely than one learned "
        "on compact clusters, which is used instead. Give larger clusters of near rows, or none.",
    )
    return own


def _with_floor_as_noise(data: Observations, optimum: Optimum) -> Optimum:
    """Under a huge signal the optimiser lets the floor stand in for the noise. Hand that back."""
    kernel, parametrisation = _flat(optimum), optimum.parametrisation
    least = kernel.noise_variance + float(data.known_noise.min())
    extra = top_up(least, NOISE_FLOOR * data.signal(kernel), is_smooth=True)
    growth = math.log1p(extra / max(kernel.noise_variance, 1e-200))
    theta = optimum.theta + growth * parametrisation.is_noise
    return replace(optimum, theta=parametrisation.clip(theta))


@dataclass(frozen=True, eq=False)
class _Trainer:
    backend: Backend
    data: Observations
    settings: Settings
    request: ClusterRequest
    history: History

    @property
    def _is_named(self) -> bool:
        return isinstance(self.settings.kernel, str)

    @property
    def _prefers_float32(self) -> bool:
        return self.settings.prefers_float32(len(self.data) > _FLOAT32_ROWS)

    def _named(self, name: str) -> Parametrisation:
        extent = self.data.extent
        kernel = named_kernel(name, extent.spread, extent.inner_spread, self.data.variance)
        return parametrise(kernel, self.data.X.shape[1])

    def names_with_user_bounds(self, parametrisation: Parametrisation) -> set[str]:
        if self._is_named:
            return set()
        has_our_noise = parametrisation.kernel != self.settings.kernel
        return set(parametrisation.names) - ({"k2__noise_level"} if has_our_noise else set())

    def _rows(self, clusters: Clusters) -> ClusteredRows:
        partition, representatives = clusters.partition, clusters.representatives
        return ClusteredRows(
            self.backend, self.data, partition, representatives, self._prefers_float32
        )

    def _exact(self) -> Objective:
        return exact_objective(self.backend, self.data, prefers_float32=self._prefers_float32)

    def _survey(self, kernel: FlatKernel, size: int, count: int) -> Objective:
        if len(self.data) <= CLUSTER_ROWS:
            return self._exact()
        clusters = survey_clusters(self.data, kernel, size, count, self.settings.seed)
        return clustered_objective(self._rows(clusters))

    def clusters(self, optimum: Optimum, rows_at_once: int = 0) -> Clusters:
        kernel, seed = _flat(optimum), self.settings.seed
        return make_clusters(self.backend, self.data, kernel, self.request, seed, rows_at_once)

    def start(self) -> Optimum:
        kernel = self.settings.kernel
        if not isinstance(kernel, str):
            kernel = clone(kernel)
            if self.settings.optimizer is not None:
                kernel = with_noise(kernel, self.data.variance)
            given = parametrise(kernel, self.data.X.shape[1])
            return Optimum(given, given.start, math.inf, np.arange(0))
        names = [kernel]
        if kernel == "auto":  # L-BFGS compares the families later, each at its own optimum.
            names = ["matern32"] if self.settings.optimizer == "lbfgs" else list(SMOOTHNESS)
        candidates = [self._named(name) for name in names]
        first = Optimum(candidates[0], candidates[0].start, math.inf, np.arange(0))
        if len(self.data) == 1:
            return first
        objective = self._survey(_flat(first), *_SCOUT)
        return likeliest([starts.scan(objective, each, self.data.extent) for each in candidates])

    def run_algorithm1(self, start: Optimum) -> tuple[Optimum, Clusters]:
        clusters = self.clusters(start, rows_at_once=len(self.data))
        # A kernel object keeps the user's units, as the paper does.
        units = np.exp(start.theta) / math.log(2) if self._is_named else np.ones(len(start.theta))
        softplus = Softplus(start.parametrisation.bounds, units)
        rows = self._rows(clusters)
        return algorithm1(rows, start, softplus, self.history, self.settings.seed), clusters

    def _descend(
        self, stage: str, objective: Objective, start: Optimum, tolerance: float, epochs: int = 0
    ) -> Optimum:
        """With ``epochs``, an early stage: it takes no more, and leaves the later ones a share."""
        left = self.history.epochs_left
        epochs = min(epochs, left // 3) if epochs else left
        # On few rows, a unit of log likelihood is a large share of all there is to gain.
        tolerance *= min(len(objective.rows) / 4096, 1.0)
        with self.backend.annotate(stage):
            return minimise(
                objective,
                start.parametrisation,
                start.theta,
                tolerance,
                epochs,
                self.history,
                stage,
            )

    def _escape_noise(self, objective: Objective, optimum: Optimum) -> Optimum:
        """Taking the fine structure, or all of it, for noise is a local optimum of most data."""
        ceiling = noise_ceiling(self.data, objective.rows)
        for theta in starts.restarts(optimum.parametrisation, self.data.extent, ceiling):
            is_too_noisy = _flat(optimum).noise_variance > 3 * ceiling > 0
            if not (is_too_noisy or is_all_noise(self.data, optimum)):
                break
            other = self._descend("restart", objective, replace(optimum, theta=theta), 4.0, 15)
            optimum = other if other.loss < optimum.loss - 1e-6 else optimum
        return optimum

    def _rival_families(self, objective: Objective, middle: Optimum) -> list[Optimum]:
        """From Matern 3/2, go smoother for as long as that is likelier; failing that, rougher."""
        tried, best = [middle], middle
        for path in (("matern52", "rbf"), ("matern12",)):
            for name in path:
                # A rougher kernel needs longer lengthscales to reach as far.
                stretch = math.log(3.0 if name == "matern12" else 0.7)
                theta = best.theta + stretch * best.parametrisation.is_lengthscale
                start = replace(best, parametrisation=self._named(name), theta=theta)
                tried.append(self._descend(name, objective, start, 4.0, 12))
                if tried[-1].loss >= best.loss - 1e-6:
                    break
                best = tried[-1]
            if best is not middle:
                break
        return tried

    def _conditional(self, optimum: Optimum, blocks: int = _POLISH_BLOCKS) -> Objective:
        places, settings = self.data.places(_flat(optimum)), self.settings
        index = conditioning_index(places, settings.seed, settings.threads, blocks)
        return conditional_objective(
            self.backend, self.data, index, prefers_float32=self._prefers_float32
        )

    def _finish_exactly(self, guide: Objective, start: Optimum) -> Optimum:
        exact = self._exact()
        with self.backend.annotate("exact"):
            best, has_converged = polish(exact, guide, start, 0.02, self.history, "exact")
        return best if has_converged else self._descend("exact", exact, best, 0.2)

    def run_lbfgs(self, optimum: Optimum) -> tuple[Optimum, Clusters]:
        """Cheap stages find the scales and the family, so that the dear last one is short."""
        if self._is_named and len(self.data) > CLUSTER_ROWS:
            scouting = self._survey(_flat(optimum), *_SCOUT)
            optimum = self._descend("scout", scouting, optimum, 8.0, 25)
        if _flat(optimum).ends_term.sum() > 1 and len(self.data) > CLUSTER_ROWS:
            # Terms work at different scales. Clusters see only the short ones, and would give the
            # slow terms to those, for good.
            survey = self._conditional(optimum, _SURVEY[1] * 2)
            optimum = self._descend("survey", survey, optimum, 0.5, 100)
        else:
            survey = self._survey(_flat(optimum), *_SURVEY)
            optimum = self._descend("clustered", survey, optimum, 4.0, 40)
        optimum = self._escape_noise(survey, optimum)
        rivals = [optimum]
        if self._is_named and self.settings.kernel == "auto":
            rivals = self._rival_families(survey, optimum)
        optimum, clusters = likeliest(rivals), None

        if self.request.is_given:
            clusters = self.clusters(optimum, rows_at_once=_SAMPLE_ROWS)
            rows = self._rows(clusters.sample(_SAMPLE_ROWS, self.settings.seed))
            stage, objective, tolerance = "given clusters", clustered_objective(rows), 0.05
        # K'' counts the variance inside a cluster twice, which biases the long range.
        elif len(self.data) <= min(_CHEAP_EXACT_ROWS, _EXACT_ROWS):
            stage, objective, tolerance = "exact", self._exact(), 0.2
        else:
            stage, objective, tolerance = "conditional", self._conditional(optimum), 3.0
        # The survey is a small sample, so a close race is run again on more rows.
        close = [each for each in rivals if each.loss < optimum.loss + _CLOSE_LOSSES]
        if len(close) > 1:
            losses = (objective.evaluate(_flat(each)).loss for each in close)
            optimum = likeliest([replace(a, loss=b) for a, b in zip(close, losses, strict=True)])
        final = self._descend(stage, objective, optimum, tolerance)
        if clusters is None:
            if stage == "conditional" and len(self.data) <= _EXACT_ROWS:
                final = self._finish_exactly(objective, final)
            return final, self.clusters(final)
        return _unless_misled(final, optimum, survey), clusters
