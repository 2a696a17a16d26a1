"""Measurements that need no data set: the innermost product, small problems, start-up and Dask."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from contextlib import closing
from copy import deepcopy
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from profiling.harness.contestants import OursOnDask
from profiling.harness.runs import Result

_COLUMNS = 8
# A whole script, so that a new interpreter can run it and import nothing else.
_SMALL_PROBLEM = """
import numpy as np
columns = {columns}
{make}
rng = np.random.default_rng({seed})
all_X = rng.uniform(-3, 3, (1100, columns))
all_y = np.sin(all_X[:, 0]) * np.cos(all_X[:, 1]) + 0.1 * rng.standard_normal(1100)
X, y, X_test, y_test = all_X[:100], all_y[:100], all_X[100:], all_y[100:]
model.fit(X, y)
model.predict(X_test[:1], return_std=True)
"""
_SAME_KERNEL = """
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
kernel = ConstantKernel() * RBF([1] * columns) + WhiteKernel()
"""
_MAKE_MODEL = {
    "nugpr": "from nugpr_numba import NuGPR; model = NuGPR()",
    "swap": _SAME_KERNEL + "from nugpr_numba import NuGPR; model = NuGPR(kernel)",
    "sklearn": _SAME_KERNEL + "from sklearn.gaussian_process import GaussianProcessRegressor\n"
    "model = GaussianProcessRegressor(kernel)",
}


def product(threads: int, rows: int) -> Result:
    """Measure the product of a float32 RBF covariance with one vector, in distinct pairs a second.

    The FLOP/s of BLAS's float32 matrix product, sgemm, is measured too, as the machine's limit.
    """
    from nugpr_numba.backends.cpu import CpuBackend
    from nugpr_numba.backends.flat_kernel import FlatKernel
    from nugpr_numba.backends.formulas import RBF

    rng = np.random.default_rng(0)
    one = np.ones(1)
    kernel = FlatKernel(np.array([RBF]), np.array([True]), np.full((1, _COLUMNS), 0.5), one, one)
    X, vector = rng.standard_normal((rows, _COLUMNS)), rng.standard_normal((rows, 1))
    points = kernel.embed(X, X.mean(axis=0)).astype(np.float32)
    backend = CpuBackend(threads=threads)
    with backend.session():
        seconds = _best_seconds(lambda: backend.symmetric_product(kernel, points, vector), 7)

    side = min(rows, 2048)
    matrix = rng.standard_normal((side, side), dtype=np.float32)
    other, out = matrix.copy(), np.empty_like(matrix)
    with threadpool_limits(threads):
        sgemm_seconds = _best_seconds(lambda: np.matmul(matrix, other, out=out), 7)
    return {
        "rows": rows,
        "seconds": seconds,
        "pairs_per_second": rows * (rows + 1) / 2 / seconds,
        "sgemm_flops": 2 * side**3 / sgemm_seconds,
    }


def _small_script(library: str, columns: int = 2, seed: int = 0) -> str:
    return _SMALL_PROBLEM.format(make=_MAKE_MODEL[library], columns=columns, seed=seed)


def _time_small_problem(script: str, repeats: int) -> tuple[float, float, float]:
    names: dict[str, Any] = {}
    exec(script, names)
    model, X, y, X_test, y_test = (names[each] for each in ("model", "X", "y", "X_test", "y_test"))
    return (
        _best_seconds(lambda: model.fit(X, y), repeats),
        _best_seconds(lambda: model.predict(X_test[:1], return_std=True), 20 * repeats),
        float(np.sqrt(np.mean((model.predict(X_test) - y_test) ** 2))),
    )


def small(library: str, columns: int = 2, seeds: int = 5, repeats: int = 5) -> Result:
    """Time a fit of 100 rows, and a prediction of one point with its std, in a warm process.

    The epochs of a fit depend on the data, so each figure is a mean over several data sets.
    """
    import_module("scipy.linalg")  # A limit reaches only the copies of BLAS that are loaded.
    # BLAS's threads only slow so small a problem. We limit them ourselves, and that is timed.
    threads = threadpool_limits(1 if library == "sklearn" else None)
    with threads, warnings.catch_warnings(action="ignore"):  # A lengthscale may end on a bound.
        scripts = [_small_script(library, columns, seed) for seed in range(seeds)]
        fit, predict, rmse = np.mean([_time_small_problem(each, repeats) for each in scripts], 0)
    return {
        "rows": 100,
        "seconds": fit + predict,
        "fit_seconds": fit,
        "predict_seconds": predict,
        "rmse": rmse,
    }


def start_up(library: str, first_run: bool = False) -> Result:
    """The wall time of a new interpreter that imports, fits 100 rows and predicts with a std."""
    command = [sys.executable, "-c", _small_script(library)]
    if not first_run:
        # A checkout must be free to keep its bytecode, as an installed library does.
        warm = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
        return {"seconds": _best_seconds(lambda: subprocess.run(command, check=True, env=warm), 7)}
    with tempfile.TemporaryDirectory() as empty:
        cold = {**os.environ, "NUMBA_CACHE_DIR": empty}
        seconds = timeit.timeit(lambda: subprocess.run(command, check=True, env=cold), number=1)
    return {"seconds": seconds}


def dask_prediction(workers: int, rows: int = 50_000) -> Result:
    """Time a model's first prediction with std on one-thread workers, which includes moving it.

    The processor time of the caller, with the scheduler, and of each worker shows who waits.
    """
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel

    from profiling.harness.problems import build

    problem = build(f"wavy/{rows}", None, Path())
    kernel = Matern(2.0, nu=2.5) + WhiteKernel(0.01)
    with closing(OursOnDask(workers, kernel=kernel, optimizer=None, posterior="local")) as ours:
        model = ours.estimator(**ours.settings | {"client": None}).fit(problem.X, problem.y)
        for each in (deepcopy(model), model):  # The copy warms the workers up.
            X = problem.X_test if each is model else problem.X_test[:500]
            before, start = ours.client.run(time.process_time), time.perf_counter()
            caller = time.process_time()
            each.set_params(client=ours.client).predict(X, return_std=True)
            seconds, caller = time.perf_counter() - start, time.process_time() - caller
        busy = [now - before[at] for at, now in ours.client.run(time.process_time).items()]
    return {"rows": rows, "seconds": seconds, "caller_seconds": caller, "worker_seconds": busy}


def _best_seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    return min(timeit.repeat(work, number=1, repeat=repeats))


PROBES: dict[str, Callable[..., Result]] = {
    "dask-prediction": dask_prediction,
    "product": product,
    "small": small,
    "start-up": start_up,
}
