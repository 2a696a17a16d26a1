"""The posterior mean at the training rows themselves, for any number of vectors of values."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.linalg.precision import top_up, with_jitter
from nugpr_numba.gp.posterior.exact import DensePosterior
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.preconditioner import build_preconditioner
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor, LocalExecutor


def smoother(
    executor: Executor,
    X: np.ndarray,
    kernel: FlatKernel,
    settings: Settings,
    progress: Progress,
    noise: np.ndarray,
) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise once, and return the map ``y -> K (K + D)^-1 y = y - D (K + D)^-1 y``.

    Past ``dense_limit`` the preconditioner stands in for the inverse. That is the exact answer
    under the covariance of inducing points and neighbours, and needs no product with all of ``K``.
    """
    backend, data = executor.backend, ScaledData(X, np.zeros((len(X), 1)), noise)

    def attempt(fraction: float) -> Callable[[np.ndarray], np.ndarray]:
        jitter = top_up(noise.min(), fraction * data.signal(kernel))
        system = KernelSystem(data, kernel, jitter, settings.tuning)
        solve: Callable[[np.ndarray], np.ndarray]
        if len(X) <= settings.dense_limit:
            dense = DensePosterior.fit(backend, system, np.empty((0, 0)))
            solve = partial(dense.solve, LocalExecutor(backend, executor.threads), system)
        else:
            inducing = InducingPoints.choose(backend, system)
            solve = build_preconditioner(executor, system, inducing, settings.seed, progress)
        return lambda y: y - system.diagonal[:, None] * backend.to_host(solve(backend.to_device(y)))

    return with_jitter(attempt)
