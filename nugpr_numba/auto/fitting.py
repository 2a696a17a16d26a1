"""From the plain model to a calibrated predictor: learn, choose, calibrate, and use all rows."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.auto.calibration.fitting import (
    Calibration,
    ClassCalibration,
    CountCalibration,
    OverallRate,
    RealCalibration,
)
from nugpr_numba.auto.calibration.surroundings import SIGNS, WITNESSES, Surroundings
from nugpr_numba.auto.fallback import Fallback
from nugpr_numba.auto.likelihoods.families import (
    Additive,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Softmax,
)
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.predictor import Predictor
from nugpr_numba.auto.start import (
    as_label_regression,
    first_latent,
    starting_structures,
    with_one_lengthscale,
    with_range_of,
)
from nugpr_numba.auto.transform.learning import learn
from nugpr_numba.auto.transform.model import Structure
from nugpr_numba.auto.transform.neighbourhoods import Pool, coords_of
from nugpr_numba.auto.trials import Candidate, Judge, Trial, averaged

_MOST_WITNESSES = 50_000


@dataclass(frozen=True, eq=False)
class Calibrated:
    trial: Trial
    calibration: Calibration
    losses: np.ndarray  # The negative log density of each judged row
    surroundings: Surroundings | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    predictor: Predictor
    chosen: Calibrated  # The same model, before it was given the rows held aside
    rival: Trial | None
    fallback: Fallback | None = None


def fit(judge: Judge, plain: Structure, targets: Targets, rng: np.random.Generator) -> Fitted:
    if isinstance(targets.likelihood, Gaussian):
        return _fit_gaussian(judge, plain, targets, rng)
    chosen = _calibrated(judge, judge.trial(_learned(judge, plain, targets, rng)), targets)
    if isinstance(targets.likelihood, Softmax) and len(judge.holdout.near):
        # Where the classes hardly overlap, a regression on their labels is often the better model.
        structure, labels = as_label_regression(plain, targets)
        structures = (with_one_lengthscale(structure, judge.design), structure)
        trials = (judge.trial(Candidate(each, labels, labels.y.copy())) for each in structures)
        others = [_calibrated(judge, trial, targets) for trial in trials]
        chosen = min(*others, chosen, key=lambda each: judge.weights @ each.losses)
    return Fitted(judge.on_all_rows(chosen.trial), chosen, None)


def _fit_gaussian(
    judge: Judge, plain: Structure, targets: Targets, rng: np.random.Generator
) -> Fitted:
    first, learned = judge.trial_with_line(Candidate(plain, targets, targets.y.copy())), None
    if len(judge.holdout.near):
        learned = judge.trial_with_line(judge.with_even_noise(_learned(judge, plain, targets, rng)))
    if learned is not None and judge.is_safely_better(learned, first):
        return _with_learned(judge, judge.refined(learned), first, is_averaged=False)
    if learned is not None and judge.is_safely_better(averaged(learned, first), first):
        return _with_learned(judge, judge.refined(learned), judge.refined(first), is_averaged=True)

    best = judge.refined(first)
    predictor = judge.on_all_rows(best)
    if learned is not None:
        best = judge.with_noise_of(best, learned.candidate.structure)
        predictor = replace(predictor, structure=best.candidate.structure)
    return Fitted(predictor, _calibrated(judge, best, targets), learned)


def _with_learned(judge: Judge, learned: Trial, plain: Trial, is_averaged: bool) -> Fitted:
    predictor, fallback = judge.on_all_rows(learned), judge.fallback(learned, plain, is_averaged)
    chosen = averaged(learned, plain) if is_averaged else learned
    return Fitted(predictor, _calibrated(judge, chosen, learned.candidate.targets), plain, fallback)


def _learned(
    judge: Judge, plain: Structure, targets: Targets, rng: np.random.Generator
) -> Candidate:
    design = judge.design
    structures = starting_structures(plain, design, targets, judge.holdout.learning, rng)
    starts = [Candidate(each, targets, first_latent(each, design, targets)) for each in structures]
    pairs = [(judge.objective(each), each.structure) for each in starts]
    at, structure = learn(pairs, judge.holdout, rng, judge.progress)
    return replace(starts[at], structure=with_range_of(structures[at], structure))


def _calibrated(judge: Judge, trial: Trial, targets: Targets) -> Calibrated:
    judged, held, likelihood = trial.judged, targets[judge.holdout.judged], targets.likelihood
    if isinstance(likelihood, Additive):
        return _calibrated_real_values(judge, trial, held)
    if isinstance(likelihood, Poisson):
        judged = replace(judged, noise=judged.noise * isinstance(likelihood, NegativeBinomial))
        y, exposure = held.y[:, 0], np.exp(held.offset)
        learning = targets[judge.holdout.learning]
        rate = OverallRate.of(learning.y[:, 0], np.exp(learning.offset), learning.weights)
        near = judge.row_weights[judge.holdout.near]
        counts = CountCalibration.fit(y, judged, exposure, judge.weights, rate, near)
        return Calibrated(trial, counts, -counts.counts(judged, exposure).log_density(y))
    labels = held.y.argmax(axis=1) if isinstance(likelihood, Softmax) else held.y[:, 0].astype(int)
    classes = ClassCalibration.fit(labels, judged, judge.weights)
    return Calibrated(
        trial, classes, -classes.log_probabilities(judged)[np.arange(len(held)), labels]
    )


def _calibrated_real_values(judge: Judge, trial: Trial, held: Targets) -> Calibrated:
    structure, judged = trial.candidate.structure, trial.judged
    surroundings, variance = _surroundings(judge, trial.candidate), judged.variance + judged.noise
    signs = np.zeros((0, SIGNS))
    if len(held):
        coords = coords_of(structure, structure.apply(judge.design, judge.holdout.judged).features)
        signs = surroundings.signs(coords, variance, judge.executor.threads)
    errors, variance = (held.y - judged.mean)[:, 0], variance + held.known_noise
    calibration = RealCalibration.fit(errors, variance, signs, judge.weights, len(judge.design))
    scale = calibration.scale(variance, signs)
    losses = np.log(scale) - calibration.shape.log_density(errors / scale)
    return Calibrated(trial, calibration, losses, surroundings)


def _surroundings(judge: Judge, candidate: Candidate) -> Surroundings:
    """Only the learning rows are witnesses, so the rows held aside are as new to them as any."""
    structure, objective = candidate.structure, judge.objective(candidate)
    coords = coords_of(structure, objective.features(structure))
    pool = Pool(coords, judge.holdout.learning, judge.executor.threads)
    rows = pool.spread(_MOST_WITNESSES)
    targets = candidate.targets[rows]
    if len(rows) == 1:
        return Surroundings.of(coords[rows], targets.y[:, 0], np.ones(1), np.ones(1))
    mean, variance, noise = objective.predict(structure, pool.sets(rows, WITNESSES))
    claimed = variance + noise
    squares = (targets.y - mean)[:, 0] ** 2 / (claimed + targets.known_noise)
    return Surroundings.of(coords[rows], targets.y[:, 0], squares, claimed)
