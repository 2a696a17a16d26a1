"""From settings to a learned kernel: choose the trainer, run it, and check what it found."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import NotConvergedWarning, UnsupportedKernelError, warn
from nugpr_numba.gp.clusters.grouping import ClusterRequest, Clusters, make_clusters
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.duplicates import merge_duplicates
from nugpr_numba.gp.kernels.parameters import Hyperparameters
from nugpr_numba.gp.kernels.python import hyperparameters, outline, why_uncompiled
from nugpr_numba.gp.likelihood import python_kernel
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR, top_up
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.paper.descent import Softplus
from nugpr_numba.gp.paper.orchestrator import algorithm1
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.diagnosis import warn_of_bounds, warn_of_faults
from nugpr_numba.gp.training.history import History, Optimum
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.optimisers import Optimiser
from nugpr_numba.gp.training.schedule import run_schedule
from nugpr_numba.gp.training.starts import given_kernel, starting_point
from nugpr_numba.gp.trend import TrendBasis


@dataclass(frozen=True, eq=False)
class Training:
    kernel: Kernel
    clusters: Clusters
    history: list[dict[str, Any]]
    converged: bool


def train(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    request: ClusterRequest,
    progress: Progress,
) -> Training:
    may_merge = settings.optimizer is not None and request.labels is None
    data, which = (merge_duplicates(data) if may_merge else None) or (data, None)
    history = History(progress, settings.max_iter)
    job = Job(backend, _what_the_kernel_explains(data, settings), settings, request, history)
    reason = why_uncompiled(settings.kernel, data.X.shape[1])
    training = _train_python_kernel(job, reason) if reason else _train_compiled(job)
    if which is None:
        return training
    partition = Partition.of_labels(training.clusters.partition.labels()[which])
    return replace(training, clusters=Clusters(partition, training.clusters.representatives))


def _what_the_kernel_explains(data: ScaledData, settings: Settings) -> ScaledData:
    if settings.trend is not None:
        data = TrendBasis.of(data, settings.trend, settings.trend_columns).detrended(data)
    if settings.optimizer == "algorithm1":  # The paper has no trend, so it learns on what is left.
        data = replace(data, basis=None)
    # An output that is constant says nothing about the kernel, and would dilute its variances.
    is_informative = data.y.any(axis=0)
    if is_informative.any() and not is_informative.all():
        data = replace(data, y=data.y[:, is_informative])
    return data


def _train_compiled(job: Job) -> Training:
    optimum = starting_point(job)
    if job.can_learn and len(optimum.theta):
        run = _run_algorithm1 if job.settings.optimizer == "algorithm1" else run_schedule
        optimum, clusters = run(job, optimum)
        optimum = _with_floor_as_noise(job.data, optimum)
        names = _names_with_user_bounds(job, optimum.parametrisation)
        warn_of_faults(job.data, optimum, names, job.settings.trend in (None, "constant"))
    else:
        clusters = job.clusters(optimum)
    parametrisation = optimum.parametrisation
    is_unmoved = np.array_equal(optimum.theta, parametrisation.start)
    kernel = parametrisation.kernel if is_unmoved else parametrisation.kernel_at(optimum.theta)
    return Training(kernel, clusters, job.history.records, optimum.converged)


def _train_python_kernel(job: Job, reason: str) -> Training:
    """Train a kernel that cannot be compiled on the exact likelihood, as scikit-learn would."""
    data, settings = job.data, job.settings
    if settings.optimizer == "algorithm1" or job.request.is_given:
        raise UnsupportedKernelError(
            f"Algorithm 1 and training on clusters need a compiled kernel, but {reason}"
        )
    kernel = given_kernel(job)
    free = hyperparameters(kernel)
    converged = True
    if job.can_learn and len(free.start):
        python_kernel.require_room(data, len(free.start))
        loss = partial(python_kernel.python_kernel_loss, data, kernel)
        optimiser = Optimiser(loss, data.y.size, free, settings, job.history)
        outcome = optimiser.best_from(free.start, "optimizer")
        kernel = free.kernel_at(outcome.theta)
        converged = not outcome.shortfall
        if outcome.shortfall:
            warn(NotConvergedWarning, outcome.shortfall)
        elif data.y.any():
            warn_of_bounds(free, outcome.theta, _names_with_user_bounds(job, free))
    flat = outline(kernel, data.X)
    clusters = make_clusters(job.backend, data, flat, job.request, settings.seed)
    return Training(kernel, clusters, job.history.records, converged)


def _run_algorithm1(job: Job, start: Optimum) -> tuple[Optimum, Clusters]:
    clusters = job.clusters(start, rows_at_once=len(job.data))
    # Adam steps in the user's units for a kernel object, as in the paper. For a named kernel,
    # each hyperparameter is measured in units of its own starting value.
    units = np.exp(start.theta) / math.log(2) if job.is_named else np.ones(len(start.theta))
    softplus = Softplus(start.parametrisation.bounds, units)
    rows = job.on_device(clusters, start, job.request.rank)
    return algorithm1(rows, start, softplus, job.history, job.settings), clusters


def _names_with_user_bounds(job: Job, free: Hyperparameters) -> set[str]:
    """Return the hyperparameters that deserve a warning if they end on a bound.

    The bounds that we set are limits that a fit may rightly reach, such as no noise at all.
    """
    if job.is_named:
        return set()
    return set(free.names) - ({"k2__noise_level"} if job.adds_noise else set())


def _with_floor_as_noise(data: ScaledData, optimum: Optimum) -> Optimum:
    """Count the floor that training kept under the noise as part of the learned noise.

    The floor is a fraction of the signal variance. Under a huge signal it can be as large as the
    true noise, and the optimiser then lets the kernel's own noise term fall to nothing.
    """
    kernel, parametrisation = optimum.flat, optimum.parametrisation
    noise = data.typical_noise(kernel)
    least = noise + float(data.known_noise.min())
    extra = top_up(least, NOISE_FLOOR * data.signal(kernel), is_smooth=True)
    growth = math.log1p(extra / max(noise, 1e-200))
    theta = optimum.theta + growth * parametrisation.is_noise
    return replace(optimum, theta=parametrisation.clip(theta))
