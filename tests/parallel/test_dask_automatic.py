"""The automatic models on a Dask cluster."""

import pytest

from nugpr_numba.parallel.dask.executors import ClusterExecutor
from tests.auto.tables import answers, estimator, observed, wave
from tests.auto.tunings import tuned
from tests.dask_cluster import connected
from tests.tolerances import assert_close


@pytest.fixture(scope="module")
def client():
    with connected(1) as client:
        yield client


@pytest.mark.parametrize("name", ["auto", "binary"])
def test_a_cluster_gives_the_same_model(name, client, monkeypatch):
    on_cluster, calls = ClusterExecutor.map, []
    monkeypatch.setattr(
        ClusterExecutor, "map", lambda *given: calls.append(1) or on_cluster(*given)
    )
    X, y, truth = wave(120)
    alone, shared = (
        tuned(estimator(name, client=each), first_warped_rows=(0, 1)).fit(
            X, observed(name, y, truth)
        )
        for each in (None, client)
    )
    assert calls
    assert_close(answers(shared, X), answers(alone, X), 1e-6)
