"""The stages of the default trainer. Each improves a `Search`, and `schedule` gives their order."""

import math
from dataclasses import replace

import numpy as np

from nugpr_numba.backends.formulas import RBF
from nugpr_numba.errors import PoorClustersWarning, warn
from nugpr_numba.gp.clusters.grouping import CLUSTER_ROWS
from nugpr_numba.gp.duplicates import least_noise
from nugpr_numba.gp.likelihood.closed_form import Objective
from nugpr_numba.gp.training import samples, starts
from nugpr_numba.gp.training.diagnosis import information, is_all_noise, noise_ceiling
from nugpr_numba.gp.training.history import Optimum, likeliest
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.lbfgs import loss_and_gradient
from nugpr_numba.gp.training.newton import polish
from nugpr_numba.gp.training.optimisers import Optimiser
from nugpr_numba.gp.training.search import Search

_GIVEN_ROWS = 8192  # The sample of the user's clusters. More rows hardly move the optimum.
_SURVEY_BLOCKS, _REFIT_BLOCKS = 48, 144
_EXACT_ROWS = 2500  # Up to this many rows, the last stage is on the exact likelihood.
_CHEAP_EXACT_ROWS = 1000  # Up to this many, that likelihood is cheap enough for L-BFGS.
_FAINT = 0.1  # A function is faint if a row tells less of it than this, in log likelihood.
_SIMPLE = 0.05  # If a row of the wide sample tells less than this, that sample shows all of it.
# A small sample may get the first difference in the loss of a row wrong, but not the second.
_CLOSE_LOSSES, _MISLEADING_LOSS = 0.04, 0.15
_THIN_SHARE, _THIN_BLOCKS = 1 / 16, 24  # The sample that tests how a family predicts across gaps
_CONTRADICTION = 3.0  # New rows contradict a fit if their loss is this much higher.
_LIFTS = (1e-8, 1e-6, 1e-4, 1e-2)  # Noises for `_carried_over`, as fractions of the variance of y
_VISIBLE_NOISE = 0.1  # As a fraction of the variance of a row given its neighbours
_RBF_HANDICAP = 0.05  # In the loss of a row, and at most this fraction of what a row tells


def _ends_exactly(job: Job) -> bool:
    return len(job.data) <= (_CHEAP_EXACT_ROWS if job.is_quick else _EXACT_ROWS)


def survey(search: Search) -> None:
    job, best = search.job, search.best
    search.least_noise = 0.0 if _ends_exactly(job) else least_noise(job.data)
    if best.flat.ends_term.sum() > 1 and len(job.data) > CLUSTER_ROWS:
        # The terms of a sum work at different scales. Clusters show only the short scales, so the
        # slow terms would be drawn to those too, and would never come back.
        search.objective = samples.conditional(job, best, _SURVEY_BLOCKS)
        search.best = search.descend("survey", best, tolerance=0.5, epochs=100)
    else:
        search.objective = samples.clustered(job, best, *samples.SURVEY)
        search.best = search.descend("clustered", best, tolerance=4.0, epochs=40)


def restart(search: Search) -> None:
    """Most data has a local optimum at which the fine structure, or all of it, counts as noise."""
    data, free = search.job.data, search.best.parametrisation
    ceiling = noise_ceiling(data, search.objective.rows)
    for theta in starts.restarts(free, data.extent, ceiling * data.typical_weight):
        is_too_noisy = data.typical_noise(search.best.flat) > 3 * ceiling > 0
        if not (is_too_noisy or is_all_noise(data, search.best)):
            return
        start = replace(search.best, theta=theta)
        search.best = likeliest([search.best, search.descend("restart", start, 4.0, epochs=15)])


def widen(search: Search) -> None:
    """In dense and noisy data, a cluster shows little but the noise and its own level.

    The clustered covariance then explains those levels by a short lengthscale. Only rows from all
    over can correct that, or tell the families apart.
    """
    job = search.job
    is_cheap = len(job.data) <= _CHEAP_EXACT_ROWS
    is_mended_later = is_cheap if job.compares_families else _ends_exactly(job)
    if is_mended_later or job.request.is_given or information(job.data, search.best) > _FAINT:
        return
    search.is_faint = True
    search.objective = samples.conditional(job, search.best, _SURVEY_BLOCKS, is_wide=True)
    search.best = search.descend("wide", search.best, tolerance=4.0, epochs=40)


def compare_families(search: Search) -> None:
    """From Matern 3/2, go smoother for as long as that is likelier. If it is not, go rougher."""
    if not search.job.compares_families:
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
    search.best = _likeliest_family(search, search.rivals)


def refit(search: Search) -> None:
    """Leave the clustered covariance, unless the user chose the clusters.

    It counts the variance inside a cluster twice, and that biases the long range.
    """
    job = search.job
    if job.request.is_given:
        _refit_on_given_clusters(search)
    elif len(job.data) <= min(_CHEAP_EXACT_ROWS, _EXACT_ROWS):
        search.objective = samples.exact(job)
        search.best = search.descend("exact", _best_rival(search), tolerance=0.2)
    else:
        # In few columns the rows are dense, and near rows tell only a ratio of the signal to the
        # lengthscale. The long range then rests on a few units of likelihood, which must be won.
        is_dense = job.data.X.shape[1] <= 3 and not _ends_exactly(job)
        search.objective = samples.conditional(job, search.best, _REFIT_BLOCKS, search.is_faint)
        start = _with_visible_noise(search, _best_rival(search))
        search.best = search.descend("conditional", start, 0.5 if is_dense else 3.0)


def finish_exactly(search: Search) -> None:
    job = search.job
    if job.request.is_given or len(job.data) <= _CHEAP_EXACT_ROWS or not _ends_exactly(job):
        return
    guide, search.objective = search.objective, samples.exact(job)
    with job.backend.annotate("exact"):
        best, is_done = polish(search.objective, guide, search.best, 0.02, job.history, "exact")
    search.best = best if is_done else search.descend("exact", best, tolerance=0.2)


def finish_widely(search: Search) -> None:
    """Fit a simple function under much noise on the exact likelihood of the wide sample.

    A conditional block sees too few noisy neighbours to know the function, so every block counts
    its gradient as news, and that shortens the lengthscale. The noise is kept as more rows gave it.
    """
    job, best = search.job, search.best
    is_simple = search.is_faint and information(job.data, best) <= _SIMPLE
    if not is_simple or job.is_quick or _ends_exactly(job):
        return
    free, objective = best.parametrisation, samples.exact_on_wide_sample(job)
    if information(job.data, _scored(best, objective)) > _SIMPLE:
        return
    bounds = np.where(free.is_noise[:, None], best.theta[:, None], free.bounds)
    wide = replace(search, best=replace(best, parametrisation=replace(free, bounds=bounds)))
    wide.objective = objective
    theta = wide.descend("exact", wide.best, tolerance=0.2, epochs=20).theta
    search.best = replace(best, theta=theta)


def goes_straight_to_optimiser(job: Job) -> bool:
    """Tell whether to train just as scikit-learn does, which leads to the same local optimum."""
    is_plain = not (job.is_named or job.request.is_given)
    return is_plain and job.settings.follows_scikit_learn and _ends_exactly(job)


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


def _with_more_noise(optimum: Optimum, factor: float) -> Optimum:
    free = optimum.parametrisation
    return replace(optimum, theta=free.clip(optimum.theta + math.log(factor) * free.is_noise))


def _carried_over(job: Job, optimum: Optimum, objective: Objective) -> Optimum:
    """Score a fit on other rows, and give it more noise if they contradict it.

    Close rows that happen to agree drive a sample's noise to nothing. One pair that does not agree
    then makes the loss so steep that L-BFGS would fly to the bounds.
    """
    best = _scored(optimum, objective)
    noise = job.data.typical_noise(optimum.flat) / job.data.variance
    for fraction in (fraction for fraction in _LIFTS if fraction > noise > 0):
        if best.loss < optimum.loss + _CONTRADICTION:
            break
        best = likeliest([best, _scored(_with_more_noise(optimum, fraction / noise), objective)])
    return best


def _with_visible_noise(search: Search, start: Optimum) -> Optimum:
    """In many columns, clusters cannot tell a small noise from none.

    The loss is then flat in the log of the noise, and L-BFGS would never bring it back up.
    """
    noise = search.job.data.typical_noise(start.flat)
    visible = _VISIBLE_NOISE * math.exp(min(2 * start.loss, 700)) / (2 * math.pi * math.e)
    if search.job.data.X.shape[1] <= 3 or not 0 < noise < visible:
        return start
    return _with_more_noise(start, visible / noise)


def _likeliest_family(search: Search, rivals: list[Optimum]) -> Optimum:
    """On a sample of the rows, the RBF must win clearly.

    It is the one family that cannot bend to detail, and all the rows show more than a sample.
    """
    best, data = likeliest(rivals), search.job.data
    others = [each for each in rivals if not (each.flat.families == RBF).all()]
    if _ends_exactly(search.job) or not others:
        return best
    other = likeliest(others)
    return (
        other
        if other.loss < best.loss + _RBF_HANDICAP * min(information(data, best), 1.0)
        else best
    )


def _best_rival(search: Search) -> Optimum:
    """The families were compared on a small sample, so a close race is run again on this one."""
    close = [each for each in search.rivals if each.loss < search.best.loss + _CLOSE_LOSSES]
    if len(close) < 2 or search.is_faint:  # The wide sample has already told all that this could.
        return _carried_over(search.job, search.best, search.objective)
    if not _ends_exactly(search.job):
        # A likelihood of dense rows is nearly all about touching neighbours. A family that wins
        # there by a little, and fails once the rows are thinned out, would fail in every gap.
        thin = samples.thinned(search.job, search.best, _THIN_SHARE, _THIN_BLOCKS)
        losses = np.array([_carried_over(search.job, each, thin).loss for each in close])
        close = [close[at] for at in np.flatnonzero(losses < np.nanmin(losses) + _MISLEADING_LOSS)]
    scored = [_carried_over(search.job, each, search.objective) for each in close]
    return _likeliest_family(search, scored)


def _refit_on_given_clusters(search: Search) -> None:
    job, surveyed = search.job, search.objective
    search.given_clusters = job.clusters(search.best, rows_at_once=_GIVEN_ROWS)
    sample = search.given_clusters.sample(_GIVEN_ROWS, job.settings.seed)
    search.objective = samples.of_clusters(job, sample, search.best, job.request.rank)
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
