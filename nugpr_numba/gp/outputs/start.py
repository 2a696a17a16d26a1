"""Where a coregionalisation starts, which decides the optimum that it finds.

The engine fits the best-observed output alone, and that kernel is the first term. The other outputs
are regressed on its mean. The engine then fits what is left of one of them, for the second term.
"""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.gp.clusters.grouping import ClusterRequest
from nugpr_numba.gp.data import RawData, ScaledData
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.outputs.blocks import training_blocks
from nugpr_numba.gp.outputs.parameters import TERMS, Parameters
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Start:
    parameters: Parameters
    theta: np.ndarray
    blocks: list[np.ndarray]


def _fit_alone(
    executor: Executor,
    data: ScaledData,
    rows: np.ndarray,
    y: np.ndarray,
    known_noise: np.ndarray,
    settings: Settings,
    progress: Progress,
) -> Model:
    is_long = len(rows) > settings.tuning.cheap_exact_rows
    alone = replace(
        settings,
        optimizer="quick" if is_long and settings.optimizer else settings.optimizer,
        alpha=None if settings.alpha is None else 0.0,
        posterior="quick",
        dense_limit=settings.tuning.cheap_exact_rows,
        is_diagnosed=False,
    )
    weights = None if data.weights is None else data.weights[rows]
    raw = RawData.of(data.X[rows], y[:, None], known_noise[rows], False, weights)
    return Model.learn(executor, raw, alone, ClusterRequest(), progress)


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the slope and the residuals. One more row of slope zero keeps a few rows sane."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x + 1e-300))
    slope = float(x @ y / (x @ x + np.mean((y - slope * x) ** 2) + 1e-300))
    return slope, y - slope * x


def find_start(
    executor: Executor,
    data: ScaledData,
    known_noise: np.ndarray,
    settings: Settings,
    progress: Progress,
) -> Start:
    is_measured, outputs, tuning = ~np.isnan(data.y), data.y.shape[1], settings.tuning
    is_informative = np.nan_to_num(data.y).any(axis=0)  # A constant output has no kernel to give.
    order = np.argsort(-is_measured.sum(axis=0) * is_informative, kind="stable")

    def fit(output: int, rows: np.ndarray, y: np.ndarray) -> Model:
        return _fit_alone(executor, data, rows, y, known_noise[:, output], settings, progress)

    rows = np.flatnonzero(is_measured[:, order[0]])
    first = fit(order[0], rows, data.y[rows, order[0]])
    coords = data.coords(first.solution.system.kernel)
    blocks = training_blocks(coords, is_measured, settings)
    used = np.unique(np.concatenate(blocks))
    mean = first.moments(executor, data.X[used], False, False)[0][:, 0]

    slopes, residuals = np.zeros((TERMS + 1, outputs, outputs)), []
    for at, output in enumerate(order):
        is_own = is_measured[used, output]
        slopes[0, at, 0], left = _regression(mean[is_own], data.y[used[is_own], output])
        residuals.append(left)
    variances = np.array([np.mean(each**2) for each in residuals]) + _LEAST_VARIANCE
    worst = outputs - 1 if outputs <= 2 else 1 + np.argmax([each @ each for each in residuals[1:]])
    second = fit(order[worst], used[is_measured[used, order[worst]]], residuals[worst])

    kernels = [model.solution.system.data.flatten(model.kernel) for model in (first, second)]
    errors = second.raw.y - second.leave_one_out(executor)[0]
    if np.mean(errors**2) >= (1 - tuning.coregional_chance_rows / len(errors)) * variances[worst]:
        # The kernel of pure noise is arbitrary, and a short one would pass the noise off as signal.
        kernels[1] = replace(kernels[0], scales=np.zeros(1), noise_variance=variances[worst])
    shares = variances / variances[worst]
    noise = np.append(kernels[0].noise_variance, kernels[1].noise_variance * shares[1:])
    faint = tuning.coregional_faint_start
    unseen = faint * np.maximum(noise, faint * variances)
    in_first = np.append(kernels[0].scales[0], unseen[1:])
    in_second = np.append(unseen[0], np.maximum(kernels[1].scales[0] * shares, unseen)[1:])
    logs = np.log(np.maximum([in_first, in_second, noise], _LEAST_VARIANCE))

    families = np.array([kernel.families[0] for kernel in kernels])
    parameters = Parameters(families, data.extent.varies, order, settings.alpha is None)
    # A column that one output ignores may matter to another, so it must not start out of reach.
    slowest = 1 / (tuning.longest_start * data.extent.spread)
    log_weights = np.log(np.maximum([kernel.weights[0] for kernel in kernels], slowest))
    return Start(parameters, parameters.pack(log_weights, logs, slopes), blocks)
