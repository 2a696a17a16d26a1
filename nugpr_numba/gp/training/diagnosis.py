"""What is wrong with a finished training, if anything."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from nugpr_numba.errors import AllNoiseWarning, BoundWarning, NotConvergedWarning, warn
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from nugpr_numba.gp.training.history import Optimum

_FEWEST_ROWS = 10  # With fewer, no fit can be told from noise.
_NOISE_RANGE = (math.exp(-25.0), math.exp(10.0))  # Of pure noise, as a fraction of y's variance


def gain_over_noise(data: ScaledData, optimum: Optimum) -> float:
    """Return how much higher an output's log likelihood is under the fit than as pure noise."""
    squares = np.mean(np.square(data.y[optimum.rows]), axis=1)
    known = data.known_noise[optimum.rows]
    weights = 1.0 if data.weights is None else data.weights[optimum.rows] / data.typical_weight
    counted = 1.0 - data.trend_terms / len(squares)  # Each term of a trend uses up one row.

    def loss(log_fraction: float) -> float:
        variance = known + data.variance * math.exp(log_fraction) / weights
        return float(np.mean(squares / variance + counted * np.log(2 * math.pi * variance)) / 2)

    if known.any() or counted <= 0:
        least = minimize_scalar(loss, bounds=np.log(_NOISE_RANGE)).fun
    else:  # The best variance then has a closed form.
        fraction = float(np.mean(squares * weights)) / counted / data.variance
        least = loss(math.log(min(max(fraction, _NOISE_RANGE[0]), _NOISE_RANGE[1])))
    return len(squares) * (least - optimum.loss)


def information(data: ScaledData, optimum: Optimum) -> float:
    """Return about how much the average row tells of the function, in units of log likelihood.

    It is what the loss would fall by if the function were known, and only the noise were left.
    """
    rows, kernel = optimum.rows, optimum.flat
    own = kernel.noise_variance / (1.0 if data.weights is None else data.weights[rows])
    noise = data.known_noise[rows] + own + 1e-300
    known = float(np.mean(np.log(2 * math.pi * math.e * noise))) / 2
    return max(optimum.loss - known, 10.0 / len(rows))


def _chance_gain(optimum: Optimum) -> float:
    """Return what a fit to pure noise gains by chance: about half a unit for each parameter."""
    return min(len(optimum.theta) / 2 + 3, 0.05 * len(optimum.rows))


def is_all_noise(data: ScaledData, optimum: Optimum) -> bool:
    if len(data) < _FEWEST_ROWS or not data.y.any():
        return False
    return gain_over_noise(data, optimum) < _chance_gain(optimum)


def noise_ceiling(data: ScaledData, rows: np.ndarray) -> float:
    """Return a variance that the noise cannot much exceed.

    It is half the mean squared difference in y between rows and their nearest neighbours.
    """
    if len(rows) < 10 * _FEWEST_ROWS:
        return math.inf
    coords = (data.X[rows] - data.extent.centre) / data.extent.inner_spread
    coords, some = coords.clip(-1e100, 1e100), np.arange(0, len(rows), len(rows) // 400 + 1)
    pairs = NeighbourSearch(coords).nearest(coords[some], 2, 1)
    return float(np.mean(np.diff(data.y[rows][pairs], axis=1) ** 2) / 2)


def _is_flat(data: ScaledData, optimum: Optimum) -> bool:
    """Tell whether the kernel varies so little over the rows that even all of them cannot see it.

    ``K''`` can hide that from the likelihood, since its clusters differ even then.
    """
    kernel, extent = optimum.flat, data.extent
    if len(data) < _FEWEST_ROWS or not (kernel.is_stationary and kernel.weights.any()):
        return False
    reach = np.minimum(kernel.metric(data.X) * extent.radius, 1.0).max()
    noise = data.typical_noise(kernel)
    is_unexplained = extent.varies.any() and noise > 0.1 * data.y.var(axis=0).max() > 0
    return bool(is_unexplained and len(data) * data.signal(kernel) * reach**2 < noise)


def _is_in_other_units(data: ScaledData, optimum: Optimum) -> bool:
    """Tell whether the kernel is a hundred times off the spread of X or of y."""
    kernel, extent = optimum.flat, data.extent
    reach = (kernel.metric(data.X) * extent.radius).max()
    spread = math.sqrt(data.variance / (data.signal(kernel) + kernel.noise_variance))
    return not (0.01 < reach < 100 and 0.01 < spread < 100)


def _on_bounds(free: Parametrisation, theta: np.ndarray, names: set[str]) -> str:
    """Say which of the named hyperparameters ended on a bound. The text is empty if none did."""
    on_bound = np.abs(free.bounds - theta[:, None]) < 1e-6
    stuck = {
        f"{free.names[which]} = {math.exp(theta[which]):.3g} ({('lower', 'upper')[side]})": None
        for which, side in np.argwhere(on_bound)
        if free.names[which] in names and not on_bound[which].all()
    }
    remedy = "Widen those bounds, or make them 'fixed'."
    return f"On a bound: {', '.join(stuck)}. {remedy}" if stuck else ""


def warn_of_faults(
    data: ScaledData, optimum: Optimum, bounded_names: set[str], expects_signal: bool = True
) -> None:
    """Give at most one warning, since the first cause makes the later ones moot.

    A trend may rightly leave nothing but noise, and ``expects_signal`` is false for that.
    """
    free, theta = optimum.parametrisation, optimum.theta
    on_bounds = _on_bounds(free, theta, bounded_names) if data.y.any() else ""
    # A handful of exact values, as of a simulator's first runs, can look just like noise.
    is_like_noise = len(data) >= 2 * _FEWEST_ROWS and is_all_noise(data, optimum)
    is_noise = expects_signal and (is_like_noise or _is_flat(data, optimum))
    # Where Algorithm 1 ends far from level, the wrong units or a bound may be the deeper cause.
    is_explained = not optimum.is_level and (on_bounds or _is_in_other_units(data, optimum))
    if optimum.shortfall and not is_explained:
        warn(NotConvergedWarning, optimum.shortfall)
    elif is_noise:
        noise = data.typical_noise(optimum.flat) + data.known_noise.mean()
        fraction = noise / (data.y.var(axis=0).mean() or data.variance)
        warn(
            AllNoiseWarning,
            f"The fit explains y no better than noise does; its noise is {fraction:.0%} of the "
            "variance of y. Check that X and y are in the same order and that X bears on y. With a "
            "kernel object or Algorithm 1, standardise X and y, or raise max_iter. "
            f"{on_bounds}".rstrip(),
        )
    elif on_bounds:
        warn(BoundWarning, f"{on_bounds} {optimum.shortfall}".rstrip())
    elif optimum.shortfall:
        warn(NotConvergedWarning, optimum.shortfall)
