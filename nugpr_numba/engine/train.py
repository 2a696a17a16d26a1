"""From settings to a learned kernel: choose the trainer, run it, and check what it found."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.algorithm1.descent import Softplus
from nugpr_numba.algorithm1.orchestrator import algorithm1
from nugpr_numba.backends.interface import Backend
from nugpr_numba.learning.diagnosis import warn_of_faults
from nugpr_numba.learning.grouping import ClusterRequest, Clusters
from nugpr_numba.learning.history import History, Optimum
from nugpr_numba.learning.job import Job
from nugpr_numba.linalg.precision import NOISE_FLOOR, top_up
from nugpr_numba.problem.data import ScaledData
from nugpr_numba.problem.settings import Settings
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.training.schedule import run_schedule
from nugpr_numba.training.starts import starting_point


@dataclass(frozen=True, eq=False)
class Training:
    kernel: Kernel
    clusters: Clusters
    history: list[dict[str, Any]]


def train(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    request: ClusterRequest,
    progress: Progress,
) -> Training:
    # An output that is constant says nothing about the kernel, and would dilute its variances.
    is_informative = data.y.any(axis=0)
    if is_informative.any() and not is_informative.all():
        data = replace(data, y=data.y[:, is_informative])
    job = Job(backend, data, settings, request, History(progress, settings.max_epochs))
    optimum = starting_point(job)
    if settings.optimizer is None or not len(optimum.theta) or len(data) == 1:
        clusters = job.clusters(optimum)
    else:
        run = run_schedule if settings.optimizer == "lbfgs" else _run_algorithm1
        optimum, clusters = run(job, optimum)
        optimum = _with_floor_as_noise(data, optimum)
        warn_of_faults(data, optimum, _names_with_user_bounds(job, optimum))
    parametrisation = optimum.parametrisation
    is_unmoved = np.array_equal(optimum.theta, parametrisation.start)
    kernel = parametrisation.kernel if is_unmoved else parametrisation.kernel_at(optimum.theta)
    return Training(kernel, clusters, job.history.records)


def _run_algorithm1(job: Job, start: Optimum) -> tuple[Optimum, Clusters]:
    clusters = job.clusters(start, rows_at_once=len(job.data))
    # Adam steps in the user's units for a kernel object, as in the paper. For a named kernel,
    # each hyperparameter is measured in units of its own starting value.
    units = np.exp(start.theta) / math.log(2) if job.is_named else np.ones(len(start.theta))
    softplus = Softplus(start.parametrisation.bounds, units)
    rows = job.on_device(clusters)
    return algorithm1(rows, start, softplus, job.history, job.settings.seed), clusters


def _names_with_user_bounds(job: Job, optimum: Optimum) -> set[str]:
    """The hyperparameters that deserve a warning if they end on a bound.

    The bounds that we set are limits that a fit may rightly reach, such as no noise at all.
    """
    if job.is_named:
        return set()
    has_our_noise = optimum.parametrisation.kernel != job.settings.kernel
    return set(optimum.parametrisation.names) - ({"k2__noise_level"} if has_our_noise else set())


def _with_floor_as_noise(data: ScaledData, optimum: Optimum) -> Optimum:
    """Count the floor that training kept under the noise as part of the learned noise.

    The floor is a share of the signal variance. Under a huge signal it can be as large as the true
    noise, and the optimiser then lets the kernel's own noise term fall to nothing.
    """
    kernel, parametrisation = optimum.flat, optimum.parametrisation
    least = kernel.noise_variance + float(data.known_noise.min())
    extra = top_up(least, NOISE_FLOOR * data.signal(kernel), is_smooth=True)
    growth = math.log1p(extra / max(kernel.noise_variance, 1e-200))
    theta = optimum.theta + growth * parametrisation.is_noise
    return replace(optimum, theta=parametrisation.clip(theta))
