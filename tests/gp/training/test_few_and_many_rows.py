"""The error bars hold on few rows, and more rows never make the model worse."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF

from nugpr_numba import NuGPR
from nugpr_numba._utils.progress import Progress
from nugpr_numba.gp.clusters.grouping import ClusterRequest
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.likelihood.closed_form import loss_and_gradient
from nugpr_numba.gp.plan import Sample, Sizes, plan_training
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training import samples, starts
from nugpr_numba.gp.training.history import History
from nugpr_numba.gp.training.job import Job
from tests import reference
from tests.inputs.regimes import rms
from tests.problems import BACKEND
from tests.tolerances import assert_close


def bowl(X):
    return np.square(X - 0.3).sum(axis=1)


def scores(function, rows, columns, seed):
    """The RMSE and the coverage of the 95% interval, on new rows."""
    rng = np.random.default_rng(seed)
    X = rng.random((rows + 300, columns))
    y = function(X) + 0.05 * rng.standard_normal(len(X))
    mean, std = NuGPR(n_jobs=1).fit(X[:rows], y[:rows]).predict(X[rows:], return_std=True)
    return rms(mean - y[rows:]), np.mean(np.abs(mean - y[rows:]) < 1.96 * std)


def job_of(X, y, kernel="auto"):
    data, settings = ScaledData(X, y, np.zeros(len(X))), Settings.check(vars(NuGPR(kernel)))
    plan = plan_training(Sizes(len(X), len(X)), settings)
    return Job(BACKEND, data, settings, ClusterRequest(), plan, History(Progress(False), 500))


@pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")
@pytest.mark.parametrize(("rows", "columns", "seeds"), [(40, 20, 10), (20, 6, 10), (300, 30, 1)])
def test_the_error_bars_hold_on_few_rows(rows, columns, seeds):
    error, coverage = np.mean([scores(bowl, rows, columns, seed) for seed in range(seeds)], axis=0)
    assert error < 0.52 and coverage > 0.85


def test_the_prior_still_lets_few_rows_switch_columns_off():
    assert scores(lambda X: np.sin(4 * X[:, 0]) + 2 * X[:, 1] ** 2, 60, 20, 0)[0] < 0.09


def test_the_gradient_of_the_prior_and_where_it_applies():
    def penalised_and_bare(rows):
        rng = np.random.default_rng(0)
        X, y = rng.random((rows, 4)) * [1.0, 0.0, 50.0, 1.0], rng.normal(size=(rows, 2))
        jobs = [job_of(X, y, kernel) for kernel in ("rbf", RBF())]
        start = starts.first_start(jobs[0].data, jobs[0].settings)
        named = start.parametrisation
        theta = named.start + rng.normal(size=len(named.start))
        objectives = (samples.objective_of(job, Sample("exact"), start) for job in jobs)
        return named, theta, *objectives

    named, theta, penalised, bare = penalised_and_bare(40)
    loss, gradient = loss_and_gradient(penalised, named, theta)
    assert loss > loss_and_gradient(bare, named, theta)[0]
    expected = reference.gradient(lambda at: loss_and_gradient(penalised, named, at)[0], theta)
    assert_close(gradient, expected, 1e-7)
    named, theta, *both = penalised_and_bare(60)  # These are 20 rows for each column that varies.
    assert len({loss_and_gradient(each, named, theta)[0] for each in both}) == 1


def test_the_std_of_a_faint_function_falls_as_the_root_of_the_rows():
    rng = np.random.default_rng(0)
    X, queries = rng.uniform(0, 10, (8000, 1)), np.linspace(1, 9, 50)[:, None]
    y, stds = np.sin(X[:, 0]) + 0.3 * rng.standard_normal(len(X)), []
    for rows in (4000, 8000):
        gp = NuGPR(posterior="local", n_jobs=1).fit(X[:rows], y[:rows])
        stds.append(gp.predict(queries, return_std=True, include_noise=False)[1].mean())
        assert gp.kernel_.k1.k2.length_scale > 1.5
    assert_close(stds[1] / stds[0], 0.5**0.5, 0.15)
