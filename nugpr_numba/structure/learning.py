"""Learns a structure in rounds of Adam steps, and keeps the one that the rows held aside prefer."""

import math
from dataclasses import dataclass

import numpy as np

from nugpr_numba.likelihoods.families import Additive, Softmax
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.structure.adam import RATE, Adam
from nugpr_numba.structure.holdout import FAR_WEIGHT, Holdout
from nugpr_numba.structure.model import Structure
from nugpr_numba.structure.neighbourhoods import Pool, places_of, training_sets
from nugpr_numba.structure.objective import Objective

_BATCH = 256
_ROUNDS, _STEPS_A_ROUND = 12, 50
_PATIENCE = 3
# The loss of the rows held aside wobbles by this much as their neighbours change. Within it, the
# later round is kept, since its smaller steps have let the parameters settle.
_WOBBLE = 0.01
_USES_OF_A_SET = 2  # The search for neighbours costs more than the step that uses them.
_MOST_JUDGED = 4000


@dataclass(frozen=True, eq=False)
class _Verdict:
    structure: Structure
    loss: float


def _held_loss(
    objective: Objective,
    rows: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
) -> float:
    targets = objective.targets[rows]
    noise, shares = noise + targets.known_noise, targets.weights / targets.weights.sum()
    if targets.likelihood.name != "gaussian":
        return float(
            shares @ targets.likelihood.score(targets.y, mean, variance + 1e-300, noise).loss
        )
    # Calibration will mend the overall size of the error bars, so only their pattern counts here.
    # It counts for half, and the squared error for the other half.
    squares, total = (targets.y - mean)[:, 0] ** 2 + 1e-300, variance + noise
    pattern = shares @ np.log(total) + np.log(shares @ (squares / total))
    return float(pattern + np.log(shares @ squares)) / 4


def _at_unit_temperature(structure: Structure) -> Structure:
    """Many classes are learned on a scale of their own, and a temperature makes log odds of it."""
    values = structure.parameters
    log_temperature = values["bias"][-1]
    gains = np.append(np.full(structure.outputs, math.exp(-log_temperature / 2)), 0.0)
    scaled = {name: values[name] * gains for name in ("bias", "linear", "bends", "effects")}
    variances = values["log_variances"] - log_temperature
    return structure.at(values | scaled | {"log_variances": variances})


def learn(
    objective: Objective,
    start: Structure,
    holdout: Holdout,
    rng: np.random.Generator,
    threads: int,
    progress: Progress,
) -> Structure:
    rows, design = holdout.learning, objective.design
    batch, steps = min(_BATCH, len(rows)), min(max(len(rows) // 40, 10), _STEPS_A_ROUND)
    likelihood = objective.targets.likelihood
    is_softmax = isinstance(likelihood, Softmax)
    # The log noise of real values has further to go than their trend. A temperature is one number.
    stride = 2.5 if isinstance(likelihood, Additive) else float(not is_softmax)
    adam = Adam(start.parameters, len(rows), stride)
    structure, best, stalls = start, _Verdict(start, math.inf), 0
    for round_ in range(_ROUNDS + 1):
        made = structure.apply(design)
        places = places_of(structure, made.features)
        whole, losses = Pool(places, rows, threads), []
        for held in (holdout.near[:_MOST_JUDGED], holdout.far):
            if len(held):
                moments = objective.predict(structure, made, whole.sets(places, held))
                losses.append(_held_loss(objective, held, *moments, made.noise[held]))
        loss = float(np.dot(losses, [1.0, FAR_WEIGHT][: len(losses)])) if losses else -round_
        is_kept = loss < best.loss + _WOBBLE
        best = _Verdict(structure, min(loss, best.loss)) if is_kept else best
        stalls = 0 if is_kept else stalls + 1
        progress.step("learning", _ROUNDS + 1, loss=loss)
        if round_ == _ROUNDS or stalls == _PATIENCE:
            break

        total = np.zeros(len(adam.point))
        count = max(steps * batch // _USES_OF_A_SET, batch)
        sets, is_dense = training_sets(places, whole, rows, count, rng, threads)
        order = np.concatenate([rng.permutation(len(sets)) for _ in range(_USES_OF_A_SET)])
        for step, some in enumerate(order[: steps * batch].reshape(steps, batch)):
            current = start.at(adam.unpack(adam.point))
            gradient = objective.gradient(current, sets[some], is_dense[some])[1]
            done = (round_ * steps + step) / (_ROUNDS * steps)
            adam.step(gradient, RATE * (1 + math.cos(math.pi * done)) / 2)
            # The mean of the later steps has less of the batches' noise than the last step has.
            total = total + adam.point * (step >= steps // 2)
        structure = start.at(adam.unpack(total / (steps - steps // 2)))
    return _at_unit_temperature(best.structure) if is_softmax else best.structure
