"""The automatic models on a Dask cluster."""

from dataclasses import replace

import pytest

from nugpr_numba.estimators.automatic import AutoEstimator
from nugpr_numba.parallel.dask.executors import ClusterExecutor
from tests.auto.tables import answers, estimator, observed, wave
from tests.dask_cluster import connected
from tests.tolerances import assert_close


@pytest.fixture(scope="module")
def client():
    with connected(1) as client:
        yield client


@pytest.mark.parametrize("name", ["auto", "binary"])
def test_a_cluster_gives_the_same_model(name, client, monkeypatch):
    usual, on_cluster, calls = AutoEstimator._settings, ClusterExecutor.map, []
    monkeypatch.setattr(
        AutoEstimator, "_settings", lambda self: replace(usual(self), dense_limit=0)
    )
    monkeypatch.setattr(
        ClusterExecutor, "map", lambda *given: calls.append(1) or on_cluster(*given)
    )
    X, y, truth = wave(120)
    alone, shared = (
        estimator(name, client=each).fit(X, observed(name, y, truth)) for each in (None, client)
    )
    assert calls
    assert_close(answers(shared, X), answers(alone, X), 1e-6)
