"""Gives a candidate model the learning rows, and sees how it predicts the rows held aside."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.fallback import Fallback
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.predictor import Latent, Predictor, condition, fit_line
from nugpr_numba.auto.transform.holdout import FAR_WEIGHT, Holdout
from nugpr_numba.auto.transform.knots import Design
from nugpr_numba.auto.transform.model import Rows, Structure
from nugpr_numba.auto.transform.neighbourhoods import Pool, coords_of, predict_sets
from nugpr_numba.auto.transform.objective import Objective
from nugpr_numba.gp.condition import device_of
from nugpr_numba.gp.plan import plan_posterior, prefers_float32
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

# The learned model is kept only if, by this many standard errors, its RMSE is not this much worse.
_CONFIDENCE, _TOLERATED_HARM = 1.5, 0.015
# Few rows also misjudge their own standard error, and they chose when the learning stopped. So the
# confidence grows by this, over the root of their number.
_DISTRUST = 12.0
_FEWEST_JUDGED = 90  # Fewer rows can wholly miss a rare and large error, such as at a cliff.
_CUTS = (0.95, 0.98, 1.0)
_LEAST_GAIN = 0.001  # The fraction of the squared error that an option must remove
_GAIN_OF_WEIGHTS = 0.01  # Less is a tie, and even weights are the ones that aim at the mean.
# Knowing a term exactly removes no more than its variance. Under this fraction of the function's
# predictive variance, that is 1% of its error.
_FAINT_SHARE = 0.02
_GAP_DOUBT = 4.0  # In a true gap, the model's variance is this many times that next to its rows.
_RAMP = (0.5, 0.9)  # The quantiles of the blocks' variances over which the plain model takes over
_TIE = 1.25  # So few blocks cannot tell two squared errors apart that are within this factor.


@dataclass(frozen=True, eq=False)
class Candidate:
    structure: Structure
    targets: Targets
    latent: np.ndarray  # A guess at each row's latent values, which every trial improves in place
    line: np.ndarray | None = None
    even_noise: float | None = None  # If given, the engine takes this as the noise of every row.

    def made(self, design: Design, rows: np.ndarray) -> Rows:
        """Training rows as the engine is to take them."""
        made = self.structure.apply(design, rows)
        if self.even_noise is None:
            return made
        return replace(made, noise=np.full(len(rows), self.even_noise))


@dataclass(frozen=True, eq=False)
class Trial:
    candidate: Candidate
    predictor: Predictor
    judged: Latent  # At the near rows, and then at the far ones
    is_to_be_refined: bool = False  # Once it is given all the rows


def averaged(learned: Trial, plain: Trial) -> Trial:
    """The learned model, with the mean that it has when the plain one takes half of that."""
    mean = (learned.judged.mean + plain.judged.mean) / 2
    return replace(learned, judged=replace(learned.judged, mean=mean))


def _harm(new: np.ndarray, old: np.ndarray) -> float:
    """From squared errors, the change in the log of the RMSE."""
    return math.log(new.sum() / old.sum()) / 2


def _most_harm(new: np.ndarray, old: np.ndarray) -> float:
    """An upper confidence bound on `_harm`."""
    doubt = float(np.std(new / new.mean() - old / old.mean())) / (2 * math.sqrt(len(new)))
    # Where a few rows carry all of the error, it is as if only those few had been judged.
    carrying = min(len(new), *(3 / np.sum((each / each.sum()) ** 2) for each in (new, old)))
    return _harm(new, old) + (_CONFIDENCE + _DISTRUST / math.sqrt(carrying)) * doubt


@dataclass(frozen=True, eq=False)
class Judge:
    executor: Executor
    settings: Settings
    design: Design
    holdout: Holdout
    row_weights: np.ndarray
    progress: Progress

    @cached_property
    def weights(self) -> np.ndarray:
        """How much each of the judged rows counts. A heavy row is still only one error."""
        weights = np.minimum(self.row_weights[self.holdout.judged] / np.median(self.row_weights), 1)
        weights[len(self.holdout.near) :] *= FAR_WEIGHT
        return weights

    def objective(self, candidate: Candidate) -> Objective:
        known = (self.design, candidate.targets, candidate.latent)
        is_single = prefers_float32(len(self.design), self.settings)
        return Objective(self.executor.backend, *known, self.executor.threads, is_single)

    def _conditioned(self, candidate: Candidate, rows: np.ndarray, posterior: str) -> Predictor:
        # Cheap refinement would only buy digits that no calibrated prediction shows.
        tuning = self.settings.tuning
        tuning = replace(tuning, tightest_tolerance=tuning.ample_tolerance)
        settings = replace(self.settings, posterior=posterior, tuning=tuning)
        predictor, candidate.latent[rows] = condition(
            self.executor,
            settings,
            candidate.structure,
            candidate.line,
            candidate.made(self.design, rows),
            candidate.targets[rows],
            candidate.latent[rows],
            self.progress,
        )
        return predictor

    def _run(self, candidate: Candidate, posterior: str) -> tuple[Trial, np.ndarray]:
        """Also returns what the line adds to the means."""
        predictor = self._conditioned(candidate, self.holdout.learning, posterior)
        rows, nothing = self.holdout.judged, candidate.latent[:0]
        if not len(rows):
            return Trial(candidate, predictor, Latent(nothing, np.zeros(0), np.zeros(0))), nothing
        found, lean = predictor.parts(self.executor, candidate.structure.apply(self.design, rows))
        candidate.latent[rows] = found.mean + candidate.targets.offset[rows, None]
        return Trial(candidate, predictor, replace(found, mean=found.mean + lean)), lean

    def trial(self, candidate: Candidate, posterior: str = "local") -> Trial:
        """By default it is not refined, since only the winner is worth that."""
        return self._run(candidate, posterior)[0]

    def refined(self, trial: Trial) -> Trial:
        plan = plan_posterior(len(self.design), self.settings, device_of(self.executor))
        if plan.method != "refined":
            return trial
        # Each term costs as much to refine, however little it adds to a prediction.
        near = trial.judged.variance[: len(self.holdout.near)]
        faint = _FAINT_SHARE * float(np.median(near)) if len(near) else 0.0
        structure = trial.candidate.structure.without_terms_under(faint)
        candidate = replace(trial.candidate, structure=structure)
        neighbours = getattr(trial.predictor.engine.solution.posterior, "neighbours", None)
        if len(near) and neighbours == self.settings.tuning.neighbours:  # More would gain little.
            # The errors that are already known will do to calibrate it, which spares a solve.
            return replace(trial, candidate=candidate, is_to_be_refined=True)
        return self.trial(candidate, "auto")

    def trial_with_line(self, candidate: Candidate) -> Trial:
        """Offer the candidate a line for the gaps, which it keeps if that helps."""
        if not len(self.holdout.far):
            return self.trial(candidate)
        rows = self.holdout.learning
        line = fit_line(candidate.structure.apply(self.design, rows), candidate.targets[rows])
        leaning, lean = self._run(replace(candidate, line=line), "local")
        judged = replace(leaning.judged, mean=leaning.judged.mean - lean)
        bare = Trial(candidate, replace(leaning.predictor, line=None), judged)
        return leaning if self._is_worth_it(leaning, bare) else bare

    def with_even_noise(self, candidate: Candidate) -> Candidate:
        """Let all rows weigh the same in the mean, unless the near rows clearly speak for weights.

        Where y is skewed, its large values lie where the noise is large. Giving those rows less
        weight then pulls the mean down. Neighbours alone show that, which spares a trial.
        """
        structure, targets, near = candidate.structure, candidate.targets, self.holdout.near
        made, threads = structure.apply(self.design), self.executor.threads
        sets = Pool(coords_of(structure, made.features), self.holdout.learning, threads).sets(near)

        def squares(noise: np.ndarray) -> np.ndarray:
            values, noise = targets.pseudo_observations(targets.y, noise)
            rest = values - made.trend
            mean = predict_sets(self.executor.backend, structure, made.features, rest, noise, sets)[
                0
            ]
            return self.weights[: len(near)] * (rest[near] - mean)[:, 0] ** 2 + 1e-300

        even = float(made.noise[self.holdout.learning].mean())
        new, old = squares(made.noise), squares(np.full(len(made.noise), even))
        do_weights_pay = new.sum() < (1 - _GAIN_OF_WEIGHTS) * old.sum() and _most_harm(new, old) < 0
        return candidate if do_weights_pay else replace(candidate, even_noise=even)

    def _is_worth_it(self, option: Trial, usual: Trial) -> bool:
        return self.squares(option).sum() < (1 - _LEAST_GAIN) * self.squares(usual).sum()

    def squares(self, trial: Trial) -> np.ndarray:
        """The weighted squared error of each judged row."""
        errors = trial.candidate.targets.y[self.holdout.judged] - trial.judged.mean
        return self.weights * errors[:, 0] ** 2 + 1e-300

    def is_safely_better(self, learned: Trial, plain: Trial) -> bool:
        """Whether the one is surely no worse on the near rows, and is better with the blocks."""
        count = len(self.holdout.near)
        if count < _FEWEST_JUDGED:
            return False
        new, new_far = np.split(self.squares(learned), [count])
        old, old_far = np.split(self.squares(plain), [count])
        # The plain model's few worst errors speak for the learned one, yet they add to the doubt.
        # Cutting them down can only understate the gain, so any of these bounds will do.
        largest_gains = np.maximum(np.quantile(old - new, _CUTS), 0.0)
        bounds = [_most_harm(new, np.minimum(old, new + gain)) for gain in largest_gains]
        is_harmless = min(bounds) < _TOLERATED_HARM

        # A gain on the near rows that is in doubt also counts if the blocks put it beyond doubt.
        near_harm = _harm(new, old)
        overall_bound = _most_harm(self.squares(learned), self.squares(plain))
        is_sure_gain = near_harm < 0 and overall_bound < 0

        far_harm = _harm(new_far, old_far) if len(new_far) else 0.0
        return (is_harmless or is_sure_gain) and near_harm + FAR_WEIGHT * far_harm < 0

    def with_noise_of(self, plain: Trial, learned: Structure) -> Trial:
        """The plain model's mean, with the learned model's pattern of noise if that fits better."""
        own, values = plain.candidate.structure, dict(plain.candidate.structure.parameters)
        for name in ("linear", "bends", "effects"):
            values[name] = np.concatenate(
                [values[name][..., :-1], learned.parameters[name][..., -1:]], -1
            )
        growth = own.at(values).apply(self.design).noise / math.exp(values["bias"][-1])
        usual = np.average(growth, weights=self.row_weights)
        values["bias"] = values["bias"] - [0.0, math.log(usual)]
        judged = replace(
            plain.judged, noise=plain.judged.noise * growth[self.holdout.judged] / usual
        )

        known = plain.candidate.targets.known_noise[self.holdout.judged]
        variances = (each.variance + each.noise + known for each in (judged, plain.judged))
        new, old = (self.weights @ np.log(v) + np.sum(self.squares(plain) / v) for v in variances)
        if not new < old:
            return plain
        candidate = replace(plain.candidate, structure=own.at(values))
        return replace(plain, candidate=candidate, judged=judged)

    def _ramp(self, learned: Trial, plain: Trial) -> np.ndarray | None:
        """The plain model is for deep gaps, unless the deepest rows held aside speak against it."""
        count, judged = len(self.holdout.near), learned.judged
        near, far = np.split(judged.variance + judged.noise, [count])
        if not len(far) or np.median(far) < _GAP_DOUBT * np.median(near):
            return None
        ramp = np.quantile(judged.variance[count:], _RAMP)
        depths = np.interp(judged.variance[count:], ramp, [0.0, 1.0])
        old, new = (depths @ self.squares(each)[count:] for each in (plain, learned))
        return ramp if old < _TIE * new else None

    def fallback(self, learned: Trial, plain: Trial, is_averaged: bool = False) -> Fallback | None:
        share = 0.5 if is_averaged else 0.0
        if (ramp := self._ramp(learned, plain)) is not None:
            return Fallback(self.on_all_rows(plain), ramp, (share, 1.0))
        return Fallback(self.on_all_rows(plain), np.zeros(2), (share, share)) if share else None

    def on_all_rows(self, trial: Trial) -> Predictor:
        predictor, everyone = trial.predictor, np.arange(len(self.design))
        rest = np.delete(everyone, self.holdout.learning)
        if not len(rest):
            return predictor
        if predictor.engine.solution.refinement.method == "refined":  # It is then a warm start.
            made = trial.candidate.made(self.design, rest)
            return predictor.extended(
                self.executor, made, trial.candidate.targets[rest], self.progress
            )
        posterior = "auto" if trial.is_to_be_refined else predictor.engine.settings.posterior
        return self._conditioned(trial.candidate, everyone, posterior)
