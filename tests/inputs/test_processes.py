"""A model among other code: pickles, pipelines, worker processes, threads, forks and Ctrl-C."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import cpu_count
from joblib.externals.loky import get_reusable_executor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info

from nugpr_numba import AllNoiseWarning, NuGPR
from nugpr_numba._utils.progress import Progress
from tests.inputs.regimes import (
    ITERATIVE,
    LARGE,
    PAPER,
    PAPER_LARGE,
    SMALL,
    across,
    moments,
    sample,
)

HANG_SECONDS = 600  # Only ever reached by a deadlock
_PREDICT = """
import pickle, sys
models, X = pickle.load(sys.stdin.buffer)
pickle.dump([model.predict(X, return_std=True) for model in models], sys.stdout.buffer)
"""
_COUNT_THREADS = """
import os, nugpr_numba
os.environ["OMP_NUM_THREADS"] = "1"  # As starting a local Dask cluster does
print(*map(nugpr_numba.backends.thread_count, (None, -1, 3)))
"""


def test_pickled_after_predicting_and_loaded_in_a_new_process():
    X, y, queries = sample(100)
    models = [regime.fit(X, y) for regime in (SMALL, LARGE, ITERATIVE, PAPER)]
    expected = [moments(model, queries) for model in models]
    child = subprocess.run(
        [sys.executable, "-c", _PREDICT],
        input=pickle.dumps((models, queries)),
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=HANG_SECONDS,
    )
    np.testing.assert_array_equal(pickle.loads(child.stdout), expected)


@pytest.mark.parametrize("model", [NuGPR(), NuGPR.paper(**PAPER.parameters)])
def test_a_pipeline_passes_the_std_through(model):
    X, y, queries = sample(100)
    scaler = StandardScaler().fit(X)
    expected = moments(model.fit(scaler.transform(X), y), scaler.transform(queries))
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    np.testing.assert_array_equal(moments(pipeline, queries), expected)


def test_a_grid_search_in_two_processes():
    X, y, _ = sample(90)
    grid = {"kernel": ["matern12", "rbf"], "dense_limit": [0, 100]}
    try:
        one, two = (
            GridSearchCV(NuGPR(), grid, cv=2, n_jobs=jobs, error_score="raise").fit(X, y)
            for jobs in (1, 2)
        )
    finally:
        get_reusable_executor().shutdown(wait=True)
    scores = [search.cv_results_["mean_test_score"] for search in (one, two)]
    np.testing.assert_allclose(*scores, rtol=1e-9)
    assert two.best_params_["kernel"] == "rbf"


@pytest.mark.parametrize(("allowed", "expected"), [("", cpu_count()), ("1", 1)])
def test_the_limit_on_threads_is_the_one_at_import(allowed, expected):
    counts = subprocess.check_output(
        [sys.executable, "-c", _COUNT_THREADS],
        env=os.environ | {"OMP_NUM_THREADS": allowed},
        cwd=Path(__file__).parents[2],
        timeout=HANG_SECONDS,
    )
    assert list(map(int, counts.split())) == [expected, cpu_count(), 3]


@across(SMALL, LARGE, ITERATIVE)
def test_two_threads_predict_at_once_and_leave_blas_as_it_was(regime):
    X, y, _ = sample(regime.rows)
    batches = np.split(sample(1600, seed=1)[0], 4)
    model = regime.fit(X, y, {"n_jobs": 2})
    with ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        actual = list(pool.map(lambda batch: moments(model, batch), batches, timeout=HANG_SECONDS))
        assert threadpool_info() == before
    np.testing.assert_array_equal(actual, [moments(model, batch) for batch in batches])


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@across(LARGE, PAPER_LARGE)
def test_a_fit_then_a_fork(regime):
    X, y, _ = sample(regime.rows)
    queries = sample(500, seed=1)[0]  # Enough to start the pool of threads

    def work():
        return moments(regime.fit(X, y, {"n_jobs": 2, "device": "cpu"}), queries)

    expected, context = work(), multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(HANG_SECONDS)
        np.testing.assert_array_equal(receiver.recv(), expected)
    finally:
        child.kill()
        child.join()


def assert_unchanged(model, before, queries, expected):
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
    np.testing.assert_array_equal(moments(model, queries), expected)


@pytest.mark.parametrize(
    ("regime", "method", "stage"),
    [
        (SMALL, "fit", "exact"),
        (PAPER, "fit", "algorithm1"),
        (LARGE, "fit", "refining"),
        (LARGE, "update", "conditioning"),
    ],
)
def test_ctrl_c_leaves_the_model_as_it_was(regime, method, stage, monkeypatch):
    X, y, queries = sample(regime.rows)
    model = regime.fit(X, y)
    before, expected, blas = dict(vars(model)), moments(model, queries), threadpool_info()

    def step(self, name, *_, **__):
        if name == stage:
            signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(Progress, "step", step)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(*sample(100, seed=1, columns=3 if method == "fit" else 2)[:2])
    assert_unchanged(model, before, queries, expected)
    assert threadpool_info() == blas


@pytest.mark.filterwarnings("error::nugpr_numba.AllNoiseWarning")
def test_a_refit_that_fails_leaves_the_model_as_it_was():
    X, y, queries = sample(100)
    model = NuGPR().fit(X, y)
    before, expected = dict(vars(model)), moments(model, queries)
    other = pd.DataFrame({"only": X[:, 0]})
    with pytest.raises(ValueError, match="inconsistent"):
        model.fit(other, y[1:])
    with pytest.raises(AllNoiseWarning):
        model.fit(other, np.random.default_rng(1).standard_normal(100))
    assert_unchanged(model, before, queries, expected)
