"""Measurements that need no data set: the speed of the innermost product, and of starting up."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable

import numpy as np

from profiling.harness.runs import Result

_COLUMNS = 8
_SMALL_FIT = """
import numpy as np
{make}
rng = np.random.default_rng(0)
X = rng.uniform(-3, 3, (200, 2))
y = np.sin(X[:, 0]) * np.cos(X[:, 1]) + 0.1 * rng.standard_normal(200)
model.fit(X, y)
"""
_MAKE_MODEL = {
    "nugpr": "from nugpr_numba import NuGPR; model = NuGPR()",
    "sklearn": "from sklearn.gaussian_process import GaussianProcessRegressor, kernels as k; "
    "model = GaussianProcessRegressor(k.ConstantKernel() * k.RBF([1, 1]) + k.WhiteKernel())",
}


def product(threads: int, rows: int) -> Result:
    """Measure the product of a float32 RBF covariance with one vector, in distinct pairs a second.

    The FLOP/s of BLAS's float32 matrix product, sgemm, is measured too, as the machine's limit.
    """
    from threadpoolctl import threadpool_limits

    from nugpr_numba.backends.cpu import CpuBackend
    from nugpr_numba.kernels.flat import FlatKernel
    from nugpr_numba.kernels.formulas import RBF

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


def start_up(library: str, first_run: bool = False) -> Result:
    """The wall time of a new interpreter that imports the library and fits 200 rows."""
    command = [sys.executable, "-c", _SMALL_FIT.format(make=_MAKE_MODEL[library])]
    if not first_run:
        return {"seconds": _best_seconds(lambda: subprocess.run(command, check=True), 3)}
    with tempfile.TemporaryDirectory() as empty:
        cold = {**os.environ, "NUMBA_CACHE_DIR": empty}
        seconds = timeit.timeit(lambda: subprocess.run(command, check=True, env=cold), number=1)
    return {"seconds": seconds}


def _best_seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    return min(timeit.repeat(work, number=1, repeat=repeats))


PROBES: dict[str, Callable[..., Result]] = {"product": product, "start-up": start_up}
