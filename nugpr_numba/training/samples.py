"""The likelihoods that the stages optimise, each over all of the rows or a sample of them."""

from nugpr_numba.geometry.ordering import ordered_blocks
from nugpr_numba.learning.grouping import CLUSTER_ROWS, survey_clusters
from nugpr_numba.learning.history import Optimum
from nugpr_numba.learning.job import Job
from nugpr_numba.training.closed_form import (
    Objective,
    clustered_objective,
    conditional_objective,
    exact_objective,
)

# The sizes of samples of clusters: the rows in each, and how many there are.
SCAN = (128, 16)
SURVEY = (192, 24)


def exact(job: Job) -> Objective:
    return exact_objective(job.backend, job.data, prefers_float32=job.prefers_float32)


def clustered(job: Job, optimum: Optimum, size: int, count: int) -> Objective:
    """The paper's clustered covariance, on ``count`` clusters of ``size`` rows."""
    if len(job.data) <= CLUSTER_ROWS:
        return exact(job)
    clusters = survey_clusters(job.data, optimum.flat, size, count, job.settings.seed)
    return clustered_objective(job.on_device(clusters))


def conditional(job: Job, optimum: Optimum, blocks: int) -> Objective:
    """About this many blocks of rows, each given its nearest earlier rows."""
    places, settings = job.data.places(optimum.flat), job.settings
    index = ordered_blocks(places, settings.seed, settings.threads, blocks)
    return conditional_objective(job.backend, job.data, index, prefers_float32=job.prefers_float32)
