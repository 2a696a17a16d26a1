"""Gives a learned structure the learning rows, and sees how it predicts the rows held aside."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.latent import Latent
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped.holdout import FAR_WEIGHT, Holdout
from nugpr_numba.auto.warped.knots import Design
from nugpr_numba.auto.warped.neighbourhoods import Pool, coords_of, predict_sets
from nugpr_numba.auto.warped.objective import Objective
from nugpr_numba.auto.warped.posterior import Blend
from nugpr_numba.auto.warped.predictor import Predictor, condition, fit_line
from nugpr_numba.auto.warped.structure import Rows, Structure
from nugpr_numba.auto.weights import TEMPER
from nugpr_numba.gp.condition import device_of
from nugpr_numba.gp.plan import plan_posterior, prefers_float32
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

_GAIN_OF_WEIGHTS = 0.01  # Even weights aim at the mean, so they have this head start in its error.
# Knowing a term exactly removes no more than its variance. Under this fraction of the function's
# predictive variance, that is 1% of its error.
_FAINT_FRACTION = 0.02
_LEAST_GAIN_OF_LINE = 0.001  # Of the squared error. The line costs the engine a second output.
# The Dirichlet prior's counts for the first predictor and the second. The warped GP is fitted to
# the fine detail, and no block that is held aside is as deep as a gap can be. So in a deep gap the
# prior favours the ARD GP.
_NEAR_COUNTS, _DEEP_COUNTS = (0.5, 0.5), (0.25, 2.0)
_LEAST_GAIN = 0.01  # Of the squared error. Less is not worth twice the time to predict.
_LEADING_WEIGHT = 0.8  # With more, the ARD GP also gives the error bars.
_DEEP_GROWTH = 3.0  # A deep gap has at least this many times the usual variance.


@dataclass(frozen=True, eq=False)
class Setup:
    """All that the engine needs, but for the choice of rows."""

    structure: Structure
    targets: Targets
    latent: np.ndarray  # A guess at each row's latent values, which every solve improves in place
    line: np.ndarray | None = None
    # The engine's noise goes this far from each row's own to the usual one, on a log scale.
    evenness: float = 0.0
    usual_noise: float = 1.0

    def made(self, design: Design, rows: np.ndarray) -> Rows:
        """Training rows as the engine is to take them."""
        made = self.structure.apply(design, rows)
        return replace(made, noise=made.noise * (self.usual_noise / made.noise) ** self.evenness)


@dataclass(frozen=True, eq=False)
class Validated:
    setup: Setup
    predictor: Predictor
    held_out: Latent  # At the near rows, and then at the far ones
    is_to_be_refined: bool = False  # Once it is given all the rows


@dataclass(frozen=True, eq=False)
class Validator:
    executor: Executor
    settings: Settings
    design: Design
    holdout: Holdout
    row_weights: np.ndarray
    progress: Progress

    @cached_property
    def weights(self) -> np.ndarray:
        """How much each of the rows held aside counts."""
        weights = self.row_weights[self.holdout.held]
        weights[len(self.holdout.near) :] *= FAR_WEIGHT
        return weights

    @cached_property
    def engine_order(self) -> np.ndarray:
        """All rows, with the learning rows first."""
        learning = self.holdout.learning
        return np.append(learning, np.delete(np.arange(len(self.design)), learning))

    def objective(self, setup: Setup) -> Objective:
        backend, threads = self.executor.backend, self.executor.threads
        is_single = prefers_float32(len(self.design), self.settings)
        return Objective(backend, self.design, setup.targets, setup.latent, threads, is_single)

    def _conditioned(self, setup: Setup, rows: np.ndarray, posterior: str) -> Predictor:
        # Cheap refinement would only buy digits that no calibrated prediction shows.
        tuning = self.settings.tuning
        tuning = replace(tuning, tightest_tolerance=tuning.ample_tolerance)
        settings = replace(self.settings, posterior=posterior, tuning=tuning)
        predictor, setup.latent[rows] = condition(
            self.executor,
            settings,
            setup.structure,
            setup.line,
            setup.made(self.design, rows),
            setup.targets[rows],
            setup.latent[rows],
            self.progress,
        )
        return predictor

    def validate(self, setup: Setup, posterior: str = "local") -> Validated:
        """By default it is not refined. If it has a line, it leans on that as far as helps."""
        predictor, rows = (
            self._conditioned(setup, self.holdout.learning, posterior),
            self.holdout.held,
        )
        found, lean = predictor.parts(self.executor, setup.structure.apply(self.design, rows))
        setup.latent[rows] = found.mean + setup.targets.offset[rows, None]
        if setup.line is None:
            return Validated(setup, predictor, found)
        errors, along = (setup.targets.y[rows] - found.mean)[:, 0], self.weights * lean[:, 0]
        fraction = np.clip(along @ errors / (along @ lean[:, 0] + 1e-300), 0.0, 1.0)
        before, after = (self.weights @ (errors - each * lean[:, 0]) ** 2 for each in (0, fraction))
        if after > (1 - _LEAST_GAIN_OF_LINE) * before and posterior == "local":
            return Validated(replace(setup, line=None), replace(predictor, line=None), found)
        found = replace(found, mean=found.mean + fraction * lean)
        return Validated(setup, replace(predictor, lean=float(fraction)), found)

    def with_line(self, setup: Setup) -> Setup:
        rows = self.holdout.learning
        line = fit_line(setup.structure.apply(self.design, rows), setup.targets[rows])
        return replace(setup, line=line)

    def with_evener_noise(self, setup: Setup) -> Setup:
        """Let the rows weigh the same in the mean, as far as the near rows speak for that.

        Where y is skewed, its large values lie where the noise is large. Giving those rows less
        weight then pulls the mean down. Neighbours alone show that, which spares a solve.
        """
        structure, targets, near = setup.structure, setup.targets, self.holdout.near
        made, threads = structure.apply(self.design), self.executor.threads
        sets = Pool(coords_of(structure, made.features), self.holdout.learning, threads).sets(near)
        weights, backend = self.weights[: len(near)], self.executor.backend

        def log_error(noise: np.ndarray) -> float:
            values, noise = targets.pseudo_observations(targets.y, noise)
            rest = values - made.trend
            mean, _ = predict_sets(backend, structure, made.features, rest, noise, sets)
            return float(np.log(weights @ (rest[near] - mean)[:, 0] ** 2 + 1e-300))

        usual = float(made.noise[self.holdout.learning].mean())
        harm = log_error(made.noise) - log_error(np.full(len(made.noise), usual))
        evenness = expit(TEMPER * weights.sum() / 2 * (harm + _GAIN_OF_WEIGHTS))
        return replace(setup, evenness=float(evenness), usual_noise=usual)

    def _blend(self, first: Validated, second: Validated, deep_counts: tuple[float, ...]) -> Blend:
        """Stack two means. The near and the far rows each have a size of error of their own."""
        count, held_out = len(self.holdout.near), first.held_out
        total, y = held_out.variance + held_out.noise, first.setup.targets.y[self.holdout.held]
        usual = float(np.quantile(total[:count], 0.9))
        deep = float(np.quantile(np.append(total[count:], usual), 0.9))
        has_gaps = deep > _DEEP_GROWTH * usual
        blend = Blend(0.0, 0.0, usual, max(deep, _DEEP_GROWTH * usual))
        errors, gaps = (held_out.mean - y)[:, 0], (second.held_out.mean - held_out.mean)[:, 0]
        depths, counts = blend.depths(held_out), np.transpose([_NEAR_COUNTS, deep_counts])
        # The rows of a block err together, so a block counts as only a few rows.
        parts = [(slice(count), self.weights[:count].sum())]
        parts += [(slice(count, None), self.holdout.far_evidence)]

        def squares_at(near: float, deep: float) -> np.ndarray:
            return self.weights * (errors + (near + (deep - near) * depths * has_gaps) * gaps) ** 2

        def loss(log_odds: np.ndarray) -> float:
            squares = squares_at(*expit(log_odds))
            fit = sum(rows * np.log(squares[part].sum() + 1e-300) / 2 for part, rows in parts)
            return TEMPER * fit - np.sum(counts * log_expit([-log_odds, log_odds]))

        near, deep = expit(minimize(loss, np.zeros(2), method="Powell").x).tolist()
        if squares_at(near, deep).sum() > (1 - _LEAST_GAIN) * squares_at(0.0, deep).sum():
            near = 0.0
        return replace(blend, near_weight=near, deep_weight=deep if has_gaps else near)

    def blended(self, warped: Validated, ard: Validated) -> tuple[Validated, Validated, Blend]:
        """Return the one that leads, the other, and the other's weight."""
        blend = self._blend(warped, ard, _DEEP_COUNTS)
        if blend.near_weight < _LEADING_WEIGHT:
            return warped, ard, blend
        return ard, warped, self._blend(ard, warped, _DEEP_COUNTS[::-1])

    def refined(self, validated: Validated) -> Validated:
        plan = plan_posterior(len(self.design), self.settings, device_of(self.executor))
        if plan.method != "refined":
            return validated
        # Each term costs as much to refine, however little it adds to a prediction.
        near = validated.held_out.variance[: len(self.holdout.near)]
        faint = _FAINT_FRACTION * float(np.median(near))
        setup = replace(
            validated.setup, structure=validated.setup.structure.without_terms_under(faint)
        )
        neighbours = getattr(validated.predictor.engine.solution.posterior, "neighbours", None)
        # Under so rough a kernel, or if more neighbours would gain little, so does refinement.
        if setup.structure.smoothness[0] == 0.5 or neighbours == self.settings.tuning.neighbours:
            # The errors that are already known will do to calibrate it, which spares a solve.
            return replace(validated, setup=setup, is_to_be_refined=True)
        return self.validate(setup, "auto")

    def on_all_rows(self, validated: Validated) -> Predictor:
        setup, predictor = validated.setup, validated.predictor
        if predictor.engine.solution.refinement.method == "refined":  # It is then a warm start.
            rest = self.engine_order[len(self.holdout.learning) :]
            made = setup.made(self.design, rest)
            return predictor.extended(self.executor, made, setup.targets[rest], self.progress)
        posterior = "auto" if validated.is_to_be_refined else predictor.engine.settings.posterior
        return replace(self._conditioned(setup, self.engine_order, posterior), lean=predictor.lean)
