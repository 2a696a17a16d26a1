"""Starting values from the data."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.named import SMOOTHNESS, named_kernel, noise_term
from nugpr_numba.gp.kernels.parameters import Parametrisation, parametrise
from nugpr_numba.gp.likelihood.closed_form import Objective, loss_and_gradient
from nugpr_numba.gp.neighbours.space import Extent
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import Optimum, likeliest
from nugpr_numba.gp.tuning import Tuning

_SAME_LOSS = 1e-7


def named(data: ScaledData, settings: Settings, name: str) -> Parametrisation:
    """Return the kernel of this name, with values and bounds in the units of the data."""
    kernel = named_kernel(name, data.extent.spread, data.extent.inner_spread, data.variance)
    if settings.alpha is None:
        kernel += noise_term(data.variance * data.typical_weight)
    return parametrise(kernel, data.X.shape[1])


def first_families(settings: Settings) -> list[str]:
    """L-BFGS compares the families later, each at its own optimum. Nothing else can."""
    if settings.kernel != "auto":
        return [str(settings.kernel)]
    return list(SMOOTHNESS) if settings.optimizer in (None, "algorithm1") else ["matern32"]


def first_start(data: ScaledData, settings: Settings) -> Optimum:
    """A kernel object starts at its own values, with a noise term to learn if it needs one."""
    if isinstance(settings.kernel, str):
        free = named(data, settings, first_families(settings)[0])
    else:
        kernel = clone(settings.kernel)
        if settings.adds_noise:
            kernel += noise_term(data.variance * data.typical_weight)
        free = data.parametrise(kernel, with_gradient=settings.optimizer is not None)
    return Optimum(free, free.start, math.inf, np.arange(0))


def as_family(data: ScaledData, settings: Settings, optimum: Optimum, name: str) -> Optimum:
    """Start the next family where this one ended. A rougher one needs longer lengthscales."""
    tuning = settings.tuning
    stretch = math.log(tuning.rougher_stretch if name == "matern12" else tuning.smoother_stretch)
    theta = optimum.theta + stretch * optimum.parametrisation.is_lengthscale
    return replace(optimum, parametrisation=named(data, settings, name), theta=theta)


def random_starts(free: Parametrisation, settings: Settings) -> np.ndarray:
    """Draw ``n_restarts_optimizer`` values of theta, evenly between the logs of the bounds."""
    if not settings.restarts:
        return np.empty((0, len(free.bounds)))
    if not (np.abs(free.bounds) < np.log(1e299)).all():
        raise ValueError(
            "n_restarts_optimizer draws its starts from between the kernel's bounds, so each bound "
            "must be positive and finite."
        )
    lower, upper = free.bounds.T
    return np.random.default_rng(settings.seed).uniform(
        lower, upper, (settings.restarts, len(lower))
    )


def scan(objective: Objective, named: Parametrisation, data: ScaledData, tuning: Tuning) -> Optimum:
    """Find the likeliest start for a named kernel, on a grid of lengthscales and noise levels.

    The overall variance needs no grid. If the loss has gradient ``(1 - q) / 2`` in its log, then
    multiplying it by ``q`` is best, and changes the loss by ``(1 - q + log q) / 2``.
    """
    is_variance = ~named.is_lengthscale
    narrowing = np.zeros(len(named.start))
    narrowing[named.is_lengthscale] = np.log(data.extent.inner_spread / data.extent.spread)
    starts = [named.start, named.start + narrowing] if narrowing.any() else [named.start]
    ratios = tuning.noise_ratios if named.is_noise.any() else (1.0,)

    def candidate(start: np.ndarray, shrinkage: float, ratio: float) -> Optimum:
        theta = start - math.log(shrinkage) * named.is_lengthscale
        theta[named.is_noise] = theta[0] + math.log(ratio * data.typical_weight)
        loss, gradient = loss_and_gradient(objective, named, theta)
        q = max(1 - 2 * gradient[is_variance].sum(), 1e-3)
        theta = named.clip(theta + math.log(q) * is_variance)
        return Optimum(named, theta, loss + (1 - q + math.log(q)) / 2, objective.rows)

    found = []
    for start in starts:
        for shrinkage in tuning.scan_shrinkages:
            found += [candidate(start, shrinkage, ratio) for ratio in ratios]
            # If it makes no difference what counts as noise, then no two rows are correlated. They
            # will not be under a shorter lengthscale either.
            if len(ratios) > 1 and abs(found[-1].loss - found[-2].loss) < _SAME_LOSS:
                break
    return likeliest(found)


def restarts(
    parametrisation: Parametrisation, extent: Extent, noise_ceiling: float, tuning: Tuning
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
    is_lengthscale = parametrisation.is_lengthscale
    return [theta - math.log(each) * is_lengthscale for each in tuning.restart_shrinkages]


def revived(optimum: Optimum, extent: Extent, tuning: Tuning) -> np.ndarray | None:
    """Give a named kernel's switched-off columns the median lengthscale of the others."""
    theta, is_lengthscale = optimum.theta.copy(), optimum.parametrisation.is_lengthscale
    logs = theta[is_lengthscale] - np.log(extent.spread)
    is_off = extent.varies & (logs > math.log(tuning.longest_start))
    is_on = extent.varies & ~is_off
    if not (is_off.any() and is_on.any()):
        return None
    theta[is_lengthscale] += np.where(is_off, np.median(logs[is_on]) - logs, 0.0)
    return theta
