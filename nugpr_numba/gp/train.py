"""From a plan to a learned kernel: prepare the rows, run the stages, and check what they found."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.clusters.grouping import ClusterRequest, Clusters
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.duplicates import without_duplicates
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.kernels.python import why_uncompiled
from nugpr_numba.gp.linalg.precision import noise_floor, top_up
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.paper.descent import Softplus
from nugpr_numba.gp.paper.orchestrator import algorithm1
from nugpr_numba.gp.plan import Device, Plan, Sizes, make_plan
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.diagnosis import warn_of_faults
from nugpr_numba.gp.training.history import History, Optimum
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.prior import widened
from nugpr_numba.gp.training.stages import Search
from nugpr_numba.gp.training.starts import first_start
from nugpr_numba.gp.trend import TrendBasis


@dataclass(frozen=True, eq=False)
class Training:
    plan: Plan
    kernel: Kernel
    clusters: Clusters
    history: list[dict[str, Any]]
    converged: bool


def train(
    backend: Backend,
    device: Device,
    given: ScaledData,
    settings: Settings,
    request: ClusterRequest,
    progress: Progress,
) -> Training:
    """Make the plan of the whole fit, and run its training."""
    reason = why_uncompiled(settings.kernel, given.X.shape[1])
    if reason and (settings.optimizer == "algorithm1" or request.is_given):
        raise UnsupportedKernelError(
            f"Algorithm 1 and training on clusters need a compiled kernel, but {reason}"
        )
    data, owner = given, None
    if settings.optimizer is not None and request.labels is None:
        data, owner = without_duplicates(given, settings.tuning)
    data = _what_the_kernel_explains(data, settings)
    start = first_start(data, settings)
    sizes = Sizes(
        rows=len(given),
        distinct_rows=len(data),
        trend_terms=data.trend_terms,
        hyperparameters=len(start.theta),
        is_python_kernel=bool(reason),
        has_given_clusters=request.is_given,
    )
    plan = make_plan(sizes, settings, device)

    job = Job(backend, data, settings, request, plan.training, History(progress, settings.max_iter))
    optimum, clusters = _run(job, start)
    if plan.training.learns:
        optimum = widened(job, _with_floor_as_noise(data, optimum))
    if plan.training.learns and settings.is_diagnosed:
        names = _names_with_user_bounds(job, optimum.parametrisation)
        warn_of_faults(data, optimum, names, settings.trend in (None, "constant") and not reason)
    free = optimum.parametrisation
    is_unmoved = np.array_equal(optimum.theta, free.start)
    kernel = free.kernel if is_unmoved else free.kernel_at(optimum.theta)
    if owner is not None:
        partition = Partition.of_labels(clusters.partition.labels()[owner])
        clusters = Clusters(partition, clusters.representatives)
    return Training(plan, kernel, clusters, job.history.records, optimum.converged)


def _run(job: Job, start: Optimum) -> tuple[Optimum, Clusters]:
    search = Search(job, start)
    for stage in job.plan.stages:
        if stage.step == "algorithm1":
            return _run_algorithm1(job, search.best)
        search.run(stage)
    return search.best, search.given_clusters or job.clusters(search.best)


def _what_the_kernel_explains(data: ScaledData, settings: Settings) -> ScaledData:
    if settings.trend is not None:
        data = TrendBasis.of(data, settings.trend).detrended(data)
    if settings.optimizer == "algorithm1":  # The paper has no trend, so it learns on what is left.
        data = replace(data, basis=None)
    # An output that is constant says nothing about the kernel, and would dilute its variances.
    is_informative = data.y.any(axis=0)
    if is_informative.any() and not is_informative.all():
        data = replace(data, y=data.y[:, is_informative])
    return data


def _run_algorithm1(job: Job, start: Optimum) -> tuple[Optimum, Clusters]:
    clusters = job.clusters(start, rows_at_once=len(job.data))
    # Adam steps in the user's units for a kernel object, as in the paper. For a named kernel,
    # each hyperparameter is measured in units of its own starting value.
    units = np.exp(start.theta) / math.log(2) if job.is_named else np.ones(len(start.theta))
    softplus = Softplus(start.parametrisation.bounds, units)
    rows = job.on_device(clusters, start)
    return algorithm1(rows, start, softplus, job.history, job.settings), clusters


def _names_with_user_bounds(job: Job, free: Parametrisation) -> set[str]:
    """Return the hyperparameters that deserve a warning if they end on a bound.

    The bounds that we set are limits that a fit may rightly reach, such as no noise at all.
    """
    if job.is_named:
        return set()
    return set(free.names) - ({"k2__noise_level"} if job.settings.adds_noise else set())


def _with_floor_as_noise(data: ScaledData, optimum: Optimum) -> Optimum:
    """Count the floor that training kept under the noise as part of the learned noise.

    The floor is a fraction of the signal variance. Under a huge signal it can be as large as the
    true noise, and the optimiser then lets the kernel's own noise term fall to nothing.
    """
    kernel, parametrisation = optimum.flat, optimum.parametrisation
    noise = data.typical_noise(kernel)
    least = noise + float(data.known_noise.min())
    extra = top_up(least, noise_floor(data) * data.signal(kernel), is_smooth=True)
    growth = math.log1p(extra / max(noise, 1e-200))
    theta = optimum.theta + growth * parametrisation.is_noise
    return replace(optimum, theta=parametrisation.clip(theta))
