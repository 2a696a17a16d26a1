"""The likelihoods that the stages optimise, each over all of the rows or a sample of them."""

import math

import numpy as np

from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.clusters.grouping import CLUSTER_ROWS, Clusters, survey_clusters
from nugpr_numba.gp.likelihood.closed_form import (
    Objective,
    clustered_objective,
    exact_objective,
    vecchia_objective,
)
from nugpr_numba.gp.likelihood.higher_rank import objective_at_any_rank
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.neighbours.ordering import BLOCK_ROWS, vecchia_blocks
from nugpr_numba.gp.training.history import Optimum
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.prior import with_prior

# The sizes of samples of clusters: the rows in each, and how many there are.
SCAN = (128, 16)
SURVEY = (192, 24)
_WIDE_ROWS = 1536  # A random sample of this many rows shows the long range in any table.
_QUICK_SHARE = 1 / 4


def _afforded(job: Job, count: int) -> int:
    """Return how many of these clusters or blocks the job takes."""
    return math.ceil(count * _QUICK_SHARE) if job.is_quick else count


def exact(job: Job) -> Objective:
    objective = exact_objective(job.backend, job.data, prefers_float32=job.prefers_float32)
    return with_prior(job, objective)


def clustered(job: Job, optimum: Optimum, size: int, count: int) -> Objective:
    """Return the likelihood of ``count`` clusters of ``size`` rows, coupled as in the paper."""
    if len(job.data) <= CLUSTER_ROWS:
        return exact(job)
    count, seed, threads = _afforded(job, count), job.settings.seed, job.settings.threads
    clusters = survey_clusters(job.data, optimum.flat, size, count, seed, threads)
    return of_clusters(job, clusters, optimum)


def of_clusters(job: Job, clusters: Clusters, optimum: Optimum, rank: int = 1) -> Objective:
    rows = job.on_device(clusters, optimum, rank)
    return with_prior(job, objective_at_any_rank(rows))


def _random_rows(job: Job, count: int) -> np.ndarray:
    rng = np.random.default_rng(job.settings.seed)
    return rng.choice(len(job.data), min(count, len(job.data)), replace=False).astype(np.int32)


def exact_on_wide_sample(job: Job) -> Objective:
    whole = Partition.of_groups([_random_rows(job, _WIDE_ROWS)])
    return with_prior(job, clustered_objective(DeviceRows(job.backend, job.data, whole)))


def _blocks(job: Job, optimum: Optimum, rows: int, wanted: int | None) -> np.ndarray:
    """Order a random sample of this many rows into blocks, and keep about ``wanted`` of those."""
    data, seed, threads = job.data, job.settings.seed, job.settings.threads
    wanted = wanted and _afforded(job, wanted)
    if rows >= len(data):
        return vecchia_blocks(data.coords(optimum.flat), seed, threads, wanted)
    chosen = _random_rows(job, rows)
    index = vecchia_blocks(
        data.space(optimum.flat).transform(data.X[chosen]), seed, threads, wanted
    )
    return np.where(index < 0, index, chosen[index])


def _objective(job: Job, index: np.ndarray) -> Objective:
    options = {"prefers_float32": job.prefers_float32}
    return with_prior(job, vecchia_objective(job.backend, job.data, index, **options))


def conditional(job: Job, optimum: Optimum, blocks: int, is_wide: bool = False) -> Objective:
    """Return the likelihood of about this many blocks, each given its nearest earlier rows.

    Most blocks of a large table are narrow. ``is_wide`` gives up some of those for all the blocks
    of a small random sample, which span the table.
    """
    if not is_wide or len(job.data) <= blocks * BLOCK_ROWS:
        return _objective(job, _blocks(job, optimum, len(job.data), blocks))
    wide = _blocks(job, optimum, _WIDE_ROWS, None)
    narrow = _blocks(job, optimum, len(job.data), blocks - _WIDE_ROWS // BLOCK_ROWS)
    return _objective(job, np.vstack([wide, narrow]))


def thinned(job: Job, optimum: Optimum, fraction: float, blocks: int) -> Objective:
    """Return `conditional` for a random fraction of the rows, which lie farther from each other."""
    return _objective(job, _blocks(job, optimum, int(fraction * len(job.data)) + 1, blocks))
