"""Starting values from the data."""

import math
from collections import Counter

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.named import SMOOTHNESS, named_kernel, noise_term
from nugpr_numba.gp.kernels.parameters import Parametrisation, parametrise
from nugpr_numba.gp.likelihood.closed_form import Objective
from nugpr_numba.gp.neighbours.space import Extent
from nugpr_numba.gp.training import samples
from nugpr_numba.gp.training.history import Optimum, likeliest
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.lbfgs import loss_and_gradient

_SHRINKAGES = (1.0, 4.0, 16.0, 64.0, 512.0, 4096.0)
_NOISE_RATIOS = (0.03, 1.0)
_SAME_LOSS = 1e-7


def named(job: Job, name: str) -> Parametrisation:
    """Return the kernel of this name, with values and bounds in the units of the data."""
    data, extent = job.data, job.data.extent
    kernel = named_kernel(name, extent.spread, extent.inner_spread, data.variance)
    if job.settings.alpha is None:
        kernel += noise_term(data.variance * data.typical_weight)
    return parametrise(kernel, data.X.shape[1])


def given_kernel(job: Job) -> Kernel:
    """Return a copy of the user's kernel object, with a noise term to learn if it needs one."""
    kernel, data = clone(job.settings.kernel), job.data
    return kernel + noise_term(data.variance * data.typical_weight) if job.adds_noise else kernel


def starting_point(job: Job) -> Optimum:
    """A kernel object starts at its own values, and a named kernel at the best of a scan."""
    kernel, optimizer = job.settings.kernel, job.settings.optimizer
    if not isinstance(kernel, str):
        given = parametrise(given_kernel(job), job.data.X.shape[1])
        return Optimum(given, given.start, math.inf, np.arange(0))
    names = [kernel]
    if kernel == "auto":  # L-BFGS compares the families later, each at its own optimum.
        names = list(SMOOTHNESS) if optimizer in (None, "algorithm1") else ["matern32"]
    candidates = [named(job, name) for name in names]
    first = Optimum(candidates[0], candidates[0].start, math.inf, np.arange(0))
    if len(job.data) <= max(job.data.trend_terms, 1):
        return first
    objective = samples.clustered(job, first, *samples.SCAN)
    return likeliest([scan(objective, each, job.data) for each in candidates])


def scan(objective: Objective, named: Parametrisation, data: ScaledData) -> Optimum:
    """Find the likeliest start for a named kernel, on a grid of lengthscales and noise levels.

    The overall variance needs no grid. If the loss has gradient ``(1 - q) / 2`` in its log, then
    multiplying it by ``q`` is best, and changes the loss by ``(1 - q + log q) / 2``.
    """
    is_variance = ~named.is_lengthscale
    narrowing = np.zeros(len(named.start))
    narrowing[named.is_lengthscale] = np.log(data.extent.inner_spread / data.extent.spread)
    starts = [named.start, named.start + narrowing] if narrowing.any() else [named.start]
    ratios = _NOISE_RATIOS if named.is_noise.any() else (1.0,)

    def candidate(start: np.ndarray, shrinkage: float, ratio: float) -> Optimum:
        theta = start - math.log(shrinkage) * named.is_lengthscale
        theta[named.is_noise] = theta[0] + math.log(ratio * data.typical_weight)
        loss, gradient = loss_and_gradient(objective, named, theta)
        q = max(1 - 2 * gradient[is_variance].sum(), 1e-3)
        theta = named.clip(theta + math.log(q) * is_variance)
        return Optimum(named, theta, loss + (1 - q + math.log(q)) / 2, objective.rows)

    found = []
    for start in starts:
        for shrinkage in _SHRINKAGES:
            found += [candidate(start, shrinkage, ratio) for ratio in ratios]
            # If it makes no difference what counts as noise, then no two rows are correlated. They
            # will not be under a shorter lengthscale either.
            if len(ratios) > 1 and abs(found[-1].loss - found[-2].loss) < _SAME_LOSS:
                break
    return likeliest(found)


def restarts(
    parametrisation: Parametrisation, extent: Extent, noise_ceiling: float
) -> list[np.ndarray]:
    """Return the start with its lengthscales set to ever smaller fractions of the data's extent."""
    if not (parametrisation.is_lengthscale.any() and extent.varies.any()):
        return []
    theta, names = parametrisation.start.copy(), np.array(parametrisation.names)
    for name, size in Counter(names[parametrisation.is_lengthscale]).items():
        shared = math.hypot(*extent.spread[extent.varies])
        theta[names == name] = np.log(extent.spread * math.sqrt(size) if size > 1 else shared)
    is_noise = parametrisation.is_noise
    theta[is_noise] = np.minimum(theta[is_noise], math.log(noise_ceiling + 1e-300))
    return [theta - math.log(each) * parametrisation.is_lengthscale for each in (1, 8, 64, 512)]
