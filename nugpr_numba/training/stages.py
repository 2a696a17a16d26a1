"""The stages of the default trainer. Each improves a `Search`, and `schedule` gives their order."""

import math
from dataclasses import replace

from nugpr_numba.errors import PoorClustersWarning, warn
from nugpr_numba.learning.diagnosis import is_all_noise, noise_ceiling
from nugpr_numba.learning.grouping import CLUSTER_ROWS
from nugpr_numba.learning.history import Optimum, likeliest
from nugpr_numba.learning.job import Job
from nugpr_numba.training import samples, starts
from nugpr_numba.training.closed_form import Objective, clustered_objective
from nugpr_numba.training.lbfgs import loss_and_gradient
from nugpr_numba.training.newton import polish
from nugpr_numba.training.optimisers import Optimiser
from nugpr_numba.training.search import Search

_GIVEN_ROWS = 8192  # The sample of the user's clusters. More rows hardly move the optimum.
_REFIT_BLOCKS = 144
_EXACT_ROWS = 2500  # Up to this many rows, the last stage is on the exact likelihood.
_CHEAP_EXACT_ROWS = 1000  # Up to this many, that likelihood is cheap enough for L-BFGS.
# Differences in the loss of a row: one that a small sample may get wrong, and one that it cannot.
_CLOSE_LOSSES, _MISLEADING_LOSS = 0.04, 0.15


def survey(search: Search) -> None:
    job, best = search.job, search.best
    if best.flat.ends_term.sum() > 1 and len(job.data) > CLUSTER_ROWS:
        # The terms of a sum work at different scales. Clusters show only the short scales, so the
        # slow terms would be drawn to those too, and would never come back.
        search.objective = samples.conditional(job, best, 2 * samples.SURVEY[1])
        search.best = search.descend("survey", best, tolerance=0.5, epochs=100)
    else:
        search.objective = samples.clustered(job, best, *samples.SURVEY)
        search.best = search.descend("clustered", best, tolerance=4.0, epochs=40)


def restart(search: Search) -> None:
    """Most data has a local optimum at which the fine structure, or all of it, counts as noise."""
    data = search.job.data
    ceiling, weight = noise_ceiling(data, search.objective.rows), data.typical_weight
    for theta in starts.restarts(search.best.parametrisation, data.extent, ceiling * weight):
        is_too_noisy = data.typical_noise(search.best.flat) > 3 * ceiling > 0
        if not (is_too_noisy or is_all_noise(data, search.best)):
            return
        start = replace(search.best, theta=theta)
        search.best = likeliest([search.best, search.descend("restart", start, 4.0, epochs=15)])


def compare_families(search: Search) -> None:
    """From Matern 3/2, go smoother for as long as that is likelier. If it is not, go rougher."""
    if not (search.job.is_named and search.job.settings.kernel == "auto"):
        return
    middle = best = search.best
    search.rivals = [middle]
    for path in (("matern52", "rbf"), ("matern12",)):
        for name in path:
            # A rougher kernel needs longer lengthscales to reach as far.
            stretch = math.log(3.0 if name == "matern12" else 0.7)
            theta = best.theta + stretch * best.parametrisation.is_lengthscale
            start = replace(best, parametrisation=starts.named(search.job, name), theta=theta)
            search.rivals.append(search.descend(name, start, tolerance=4.0, epochs=12))
            if search.rivals[-1].loss >= best.loss - 1e-6:
                break
            best = search.rivals[-1]
        if best is not middle:
            break
    search.best = likeliest(search.rivals)


def refit(search: Search) -> None:
    """The clustered covariance counts the variance inside a cluster twice, and that biases the
    long range. So this stage leaves it, unless the user chose the clusters.
    """
    job = search.job
    if job.request.is_given:
        _refit_on_given_clusters(search)
    elif len(job.data) <= min(_CHEAP_EXACT_ROWS, _EXACT_ROWS):
        search.objective = samples.exact(job)
        search.best = search.descend("exact", _best_rival(search), tolerance=0.2)
    else:
        search.objective = samples.conditional(job, search.best, _REFIT_BLOCKS)
        search.best = search.descend("conditional", _best_rival(search), tolerance=3.0)


def finish_exactly(search: Search) -> None:
    job = search.job
    if job.request.is_given or not _CHEAP_EXACT_ROWS < len(job.data) <= _EXACT_ROWS:
        return
    guide, search.objective = search.objective, samples.exact(job)
    with job.backend.annotate("exact"):
        best, is_done = polish(search.objective, guide, search.best, 0.02, job.history, "exact")
    search.best = best if is_done else search.descend("exact", best, tolerance=0.2)


def goes_straight_to_optimiser(job: Job) -> bool:
    """Tell whether to train just as scikit-learn does, which leads to the same local optimum."""
    is_plain = not (job.is_named or job.request.is_given)
    return is_plain and job.settings.follows_scikit_learn and len(job.data) <= _EXACT_ROWS


def hand_to_optimiser(search: Search) -> None:
    """Run scikit-learn's optimiser, or the user's, on the last likelihood and from each start."""
    job, best = search.job, search.best
    if goes_straight_to_optimiser(job):
        search.objective = samples.exact(job)
    elif not (job.settings.restarts or callable(job.settings.optimizer)):
        return
    objective, free = search.objective, best.parametrisation
    optimiser = Optimiser(
        lambda theta, _: loss_and_gradient(objective, free, theta),
        len(objective.rows) * job.data.y.shape[1],
        free,
        job.settings,
        job.history,
    )
    found = optimiser.best_from(best.theta, "optimizer")
    search.best = Optimum(free, found.theta, found.loss, objective.rows, found.shortfall)


def _scored(optimum: Optimum, objective: Objective) -> Optimum:
    return replace(optimum, rows=objective.rows, loss=objective.evaluate(optimum.flat).loss)


def _best_rival(search: Search) -> Optimum:
    """The families were compared on a small sample, so a close race is run again on this one."""
    close = [each for each in search.rivals if each.loss < search.best.loss + _CLOSE_LOSSES]
    if len(close) < 2:
        return search.best
    return likeliest([_scored(each, search.objective) for each in close])


def _refit_on_given_clusters(search: Search) -> None:
    job, surveyed = search.job, search.objective
    search.given_clusters = job.clusters(search.best, rows_at_once=_GIVEN_ROWS)
    sample = search.given_clusters.sample(_GIVEN_ROWS, job.settings.seed)
    search.objective = clustered_objective(job.on_device(sample))
    start = _best_rival(search)
    search.best = search.descend("given clusters", start, tolerance=0.05)

    # On tiny or scattered clusters, the clustered covariance is so far from the true one that its
    # optimum is useless. Our own compact clusters show when that has happened.
    own = _scored(start, surveyed)
    gap = _scored(search.best, surveyed).loss - own.loss
    if not gap < _MISLEADING_LOSS:
        warn(
            PoorClustersWarning,
            f"The kernel learned on the given clusters is {gap:.2g} a row less likely than one "
            "learned on compact clusters, which is used instead. Give larger clusters of near "
            "rows, or none.",
        )
        search.best = own
