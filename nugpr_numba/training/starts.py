"""Starting values from the data."""

import math
from collections import Counter
from itertools import product

import numpy as np

from nugpr_numba.geometry import Extent
from nugpr_numba.kernels.parameters import Parametrisation
from nugpr_numba.training.closed_form import Objective
from nugpr_numba.training.history import Optimum, likeliest
from nugpr_numba.training.lbfgs import loss_and_gradient

_SHRINKAGES = (1.0, 4.0, 16.0, 64.0, 512.0, 4096.0)
_NOISE_RATIOS = (0.03, 1.0)


def scan(objective: Objective, named: Parametrisation, extent: Extent) -> Optimum:
    """The likeliest start for a named kernel, on a grid of lengthscales and noise levels.

    The overall variance needs no grid. If the loss has slope ``(1 - q) / 2`` in its log, then
    multiplying it by ``q`` is best, and changes the loss by ``(1 - q + log q) / 2``.
    """
    is_variance, found = ~named.is_lengthscale, []
    narrowing = np.log(extent.inner_spread / extent.spread)
    starts = [named.start, named.start + np.pad(narrowing, 1)] if narrowing.any() else [named.start]
    for start, shrinkage, ratio in product(starts, _SHRINKAGES, _NOISE_RATIOS):
        theta = start - math.log(shrinkage) * named.is_lengthscale
        theta[-1] = theta[0] + math.log(ratio)
        loss, gradient = loss_and_gradient(objective, named, theta)
        q = max(1 - 2 * gradient[is_variance].sum(), 1e-3)
        theta = named.clip(theta + math.log(q) * is_variance)
        found.append(Optimum(named, theta, loss + (1 - q + math.log(q)) / 2, objective.rows))
    return likeliest(found)


def restarts(
    parametrisation: Parametrisation, extent: Extent, noise_ceiling: float
) -> list[np.ndarray]:
    """The start, with its lengthscales set to ever smaller shares of the data's extent."""
    if not (parametrisation.is_lengthscale.any() and extent.varies.any()):
        return []
    theta, names = parametrisation.start.copy(), np.array(parametrisation.names)
    for name, size in Counter(names[parametrisation.is_lengthscale]).items():
        shared = math.hypot(*extent.spread[extent.varies])
        theta[names == name] = np.log(extent.spread * math.sqrt(size) if size > 1 else shared)
    is_noise = parametrisation.is_noise
    theta[is_noise] = np.minimum(theta[is_noise], math.log(noise_ceiling + 1e-300))
    return [theta - math.log(each) * parametrisation.is_lengthscale for each in (1, 8, 64, 512)]
