"""From a learned kernel to a solved system, with the rows' weights and the trend folded into it."""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.python import why_uncompiled
from nugpr_numba.gp.plan import Device, PosteriorPlan
from nugpr_numba.gp.posterior.build import Solution, build_posterior
from nugpr_numba.gp.posterior.exact import require_room_for_factor
from nugpr_numba.gp.posterior.trend import FittedTrend
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.trend import TrendBasis
from nugpr_numba.parallel.executors import Executor


def device_of(executor: Executor) -> Device:
    backend = executor.backend
    return Device(
        backend.name,
        executor.size,
        backend.extra_budget(np.float32),
        backend.extra_budget(np.float64),
    )


def require_solvable(backend: Backend, data: ScaledData, settings: Settings) -> None:
    """Raise now what `condition` would raise only after the training."""
    if len(data) <= settings.dense_limit:
        require_room_for_factor(backend, len(data))
    else:
        require_compiled(data, settings.kernel, settings)


def require_compiled(data: ScaledData, kernel: Kernel | str, settings: Settings) -> None:
    reason = why_uncompiled(kernel, data.X.shape[1])
    if reason and len(data) > settings.dense_limit:
        raise UnsupportedKernelError(
            f"There are {len(data):,} rows, and past dense_limit={settings.dense_limit:,} a kernel "
            f"must be compiled. Raise dense_limit or change the kernel: {reason}"
        )


def as_solved(
    data: ScaledData, kernel: Kernel, basis: TrendBasis | None
) -> tuple[ScaledData, FlatKernel]:
    """Return the problem in the form that a solver takes, which has no weights and no trend.

    Weighted noise becomes known noise, and the trend's basis becomes more outputs.
    """
    flat, known = data.flatten(kernel), data.known_noise
    if basis is None and data.weights is None:
        return data, flat
    if data.weights is not None:
        known = known + flat.noise_variance / data.weights
        flat = replace(flat, noise_variance=0.0)
    targets = data.y if basis is None else basis.detrended(data).targets()
    return ScaledData(data.X, targets, known, floor_fraction=data.floor_fraction), flat


def condition(
    executor: Executor,
    data: ScaledData,
    kernel: Kernel,
    plan: PosteriorPlan,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None = None,
) -> tuple[Solution, FittedTrend | None]:
    """Solve for all rows. ``earlier`` is the solution for the first of them, if there is one."""
    basis = None
    if settings.trend is not None:
        basis = TrendBasis.of(data, settings.trend)
        # New rows change the basis, so the earlier weights are no start. A dense factor still is.
        earlier = earlier if plan.method == "dense" else None
    targets, flat = as_solved(data, kernel, basis)
    solution = build_posterior(executor, targets, flat, plan, settings, progress, earlier)
    if basis is None:
        return solution, None
    return solution, FittedTrend.of(executor, solution, basis, settings.seed)
