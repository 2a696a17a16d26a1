"""Weighs the candidates by their held-out answers, and keeps those that count as members."""

from itertools import groupby

import numpy as np

from nugpr_numba.auto.calibration.pooling import Pooled
from nugpr_numba.auto.likelihoods.families import Poisson
from nugpr_numba.auto.members import Candidate, Member
from nugpr_numba.auto.problem import Problem
from nugpr_numba.auto.weights import LogScore, SquaredError, stack

Family = list[Candidate]  # Those that were scored on the same rows


def _log_probabilities(problem: Problem, candidate: Candidate) -> np.ndarray:
    member, latent, held = candidate.member, candidate.held_out, problem.targets[candidate.rows]
    if isinstance(held.likelihood, Poisson):
        return member.counts(latent, np.exp(held.offset)).log_density(held.y[:, 0])
    return member.log_probabilities(latent)[np.arange(len(held)), held.labels]


def _real_weights(
    problem: Problem, families: list[Family], presences: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means are weighed first, since each member's error bars will lie around their average."""
    y, bounds, rows = problem.targets.y[:, 0], problem.bounds, [own[0].rows for own in families]
    parts = [[each.member.values(each.held_out) for each in own] for own in families]
    means = [np.array([part.estimate(bounds) for part in own]) for own in parts]
    weights = stack(SquaredError(y, problem.row_weights), rows, means, presences)

    densities = []
    by_family = np.split(weights + 1e-9, np.cumsum([len(own) for own in families])[:-1])
    for own, held, own_means, own_weights in zip(parts, rows, means, by_family, strict=True):
        mean = np.average(own_means, 0, own_weights).clip(*bounds)
        densities.append(
            np.array([Pooled([p], np.ones(1), mean, bounds).log_density(y[held]) for p in own])
        )
    return weights, stack(LogScore(problem.row_weights), rows, densities, presences)


def stacked(problem: Problem, candidates: list[Candidate]) -> list[Member]:
    if len(candidates) == 1:
        return [candidates[0].weighted(1.0, 1.0)]
    families = [list(own) for _, own in groupby(candidates, lambda each: len(each.rows))]
    presences = np.array([each.presence for each in candidates])
    if problem.is_real:
        weights, spread_weights = _real_weights(problem, families, presences)
    else:
        logs = [np.array([_log_probabilities(problem, each) for each in own]) for own in families]
        rows = [own[0].rows for own in families]
        weights = spread_weights = stack(LogScore(problem.row_weights), rows, logs, presences)
    return [
        candidate.weighted(float(weight), float(spread_weight))
        for candidate, weight, spread_weight in zip(
            candidates, weights, spread_weights, strict=True
        )
        if weight or spread_weight
    ]
