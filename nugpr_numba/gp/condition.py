"""From a learned kernel to a solved system, with the rows' weights and the trend folded into it."""

from dataclasses import replace

from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.python import outline, why_uncompiled
from nugpr_numba.gp.posterior.build import Solution, build_posterior
from nugpr_numba.gp.posterior.exact import require_room_for_factor
from nugpr_numba.gp.posterior.python_kernel import solve_python_kernel
from nugpr_numba.gp.posterior.trend import FittedTrend
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.trend import TrendBasis
from nugpr_numba.parallel.executors import Executor


def require_solvable(backend: Backend, data: ScaledData, settings: Settings) -> None:
    """Raise now what `condition` would raise only after the training."""
    if len(data) <= settings.dense_limit:
        require_room_for_factor(backend, len(data))
    else:
        _require_compiled(data, settings.kernel, settings)


def _require_compiled(data: ScaledData, kernel: Kernel | str, settings: Settings) -> None:
    if reason := why_uncompiled(kernel, data.X.shape[1]):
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
    flat = outline(kernel, data.X)
    if basis is None and data.weights is None:
        return data, flat
    known = data.known_noise
    if data.weights is not None:
        known, flat = known + flat.noise_variance / data.weights, replace(flat, noise_variance=0.0)
    return ScaledData(
        data.X, data.y if basis is None else basis.detrended(data).targets(), known
    ), flat


def condition(
    executor: Executor,
    data: ScaledData,
    kernel: Kernel,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None = None,
) -> tuple[Solution, FittedTrend | None]:
    """Solve for all rows. ``earlier`` is the solution for the first of them, if there is one."""
    basis = None
    if settings.trend is not None:
        basis = TrendBasis.of(data, settings.trend, settings.trend_columns)
        # New rows change the basis, so the earlier weights are no start. A dense factor still is.
        earlier = earlier if len(data) <= settings.dense_limit else None
    if len(data) > settings.dense_limit:
        _require_compiled(data, kernel, settings)
    targets, flat = as_solved(data, kernel, basis)
    if why_uncompiled(kernel, data.X.shape[1]):
        solution = solve_python_kernel(targets, kernel, flat)
    else:
        solution = build_posterior(executor, targets, flat, settings, progress, earlier)
    return solution, None if basis is None else FittedTrend.of(
        executor, solution, basis, settings.seed
    )
