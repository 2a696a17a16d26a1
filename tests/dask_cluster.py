"""A Dask cluster on loopback, and a small problem to fit on it."""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nugpr_numba import NuGPR
from nugpr_numba.backends import select_backend
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.dask.executors import ClusterExecutor, cluster_executor
from nugpr_numba.parallel.executors import LocalExecutor
from tests.tolerances import assert_close

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

ROWS = 1600
RNG = np.random.default_rng(0)
X, X_NEW = RNG.uniform(-3, 3, (ROWS, 6)), RNG.uniform(-3, 3, (300, 6))
Y = np.sin(2 * X).sum(axis=1) + 0.05 * RNG.normal(size=ROWS)
PRODUCT = ROWS * (ROWS + 1) / 2
# Shares are summed in another order than tiles are, and CG magnifies that round-off.
SAME = 1e-8


def model(**settings):
    defaults = {"optimizer": None, "dense_limit": 0, "refinement_budget": 30 * PRODUCT}
    kernel = Matern(8.0, nu=2.5) + WhiteKernel(0.001)
    return NuGPR(kernel, device="cpu", **(defaults | settings))


@cache
def fitted_alone():
    gp = model().fit(X, Y)
    assert gp.refinement_.method == "refined"
    return gp


def assert_same_predictions(one, other, tolerance=SAME):
    for actual, expected in zip(one.predict(X_NEW, True), other.predict(X_NEW, True), strict=True):
        assert_close(actual, expected, tolerance)


@contextmanager
def connected(workers, **options):
    address = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    # Without a dashboard, the scheduler still serves health checks, by default on all interfaces.
    address["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"threads_per_worker": 1, "processes": True, "silence_logs": 50} | options
    with (
        distributed.LocalCluster(n_workers=workers, **address, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def executor_of(client, n_jobs=None, is_fitting=True):
    local = LocalExecutor(select_backend("cpu", 1), 1)
    with cluster_executor(client, local, "cpu", n_jobs, is_fitting) as executor:
        yield executor


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def before_product(monkeypatch, number, action):
    """Run ``action`` in mid-fit. Returns the list of products, to show that it ran."""
    products, total = [], ClusterExecutor.total

    def interrupted(*arguments):
        products.append(None)
        if len(products) == number:
            action()
        return total(*arguments)

    monkeypatch.setattr(ClusterExecutor, "total", interrupted)
    return products


@dataclass(eq=False)
class Large(Remembers):
    values: np.ndarray = field(default_factory=lambda: np.arange(2e6))  # Dask warns at 10 MB.


def echo(executor, task):
    time.sleep(0.05 * (task % 3 == 0))
    return task
