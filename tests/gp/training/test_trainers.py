"""Whole trainings: where they end."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from nugpr_numba import NuGPR, datasets
from tests import reference
from tests.backends.contract import each_dtype
from tests.problems import Problem
from tests.tolerances import assert_close


@pytest.fixture(scope="module")
def clustered():
    """Ragged clusters, their dense total loss as a function of theta, and its minimum."""
    data = datasets.make_1d(400)
    kept = np.random.default_rng(0).random(400) < 0.55 + 0.05 * data.clusters
    X, y, labels = data.X[kept], data.y[kept], data.clusters[kept]
    kernel = NuGPR.paper().kernel

    def loss(theta):
        moved = kernel.clone_with_theta(theta)
        between = moved(data.representatives, data.representatives)
        return reference.gaussian_loss(reference.clustered_covariance(moved(X), labels, between), y)

    return (X, y, labels, data.representatives), loss, minimize(loss, kernel.theta, tol=1e-3)


def test_lbfgs_finds_the_dense_optimum_of_the_clustered_loss(clustered):
    operands, loss, best = clustered
    gp = NuGPR.paper(optimizer="lbfgs", max_iter=None, dtype="float64").fit(*operands)
    assert_close(gp.kernel_.theta, best.x, 0.02, 1.0)
    assert_close(gp.history_[-1]["loss"] * len(operands[0]), loss(gp.kernel_.theta), 1e-10)


@each_dtype
def test_algorithm1_finds_the_same_optimum(clustered, dtype):
    # Eight probes and the Pade form move it a little: by under half a unit of log likelihood,
    # which is within one standard error of the hyperparameters.
    operands, loss, best = clustered
    gp = NuGPR.paper(max_iter=120, dtype=dtype).fit(*operands)
    assert loss(gp.kernel.theta) - best.fun > 50
    assert loss(gp.kernel_.theta) - best.fun < 0.5
    assert_close(gp.kernel_.theta[-1], best.x[-1], 0.03, 1.0)


def test_the_papers_result_on_its_1d_set():
    data = datasets.make_1d(4000)
    gp = NuGPR.paper().fit(data.X, data.y, data.clusters, data.representatives)
    assert 0.12 < gp.noise_variance_ < 0.22
    assert np.sqrt(np.mean((gp.predict(data.X_test) - data.y_test) ** 2)) < 0.43
    assert len(gp.history_) == 50
    assert gp.history_[-1]["loss"] < gp.history_[0]["loss"]
    # The base solve, and at least two for each of the three hyperparameters.
    assert all(len(epoch["cg_iterations"]) >= 7 for epoch in gp.history_)
    assert np.mean([epoch["cg_iterations"][0] for epoch in gp.history_]) <= 11


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["rbf", "matern32", "sum", "seasonal"])
def test_a_small_fit_is_as_likely_as_scikit_learns(name):
    problem = Problem.random(3, name, [40, 30, 50], outputs=2, has_known_noise=True)
    X, y, known = problem.data.X, problem.data.y, problem.data.known_noise / 10
    gp = NuGPR(problem.kernel, normalize_y=False).fit(X, y, noise_variance=known)
    # A period has many local optima, so there scikit-learn goes on from ours.
    start = gp.kernel_ if name == "seasonal" else problem.kernel
    peer = GaussianProcessRegressor(start, alpha=known).fit(X, y)
    assert peer.log_marginal_likelihood(gp.kernel_.theta) > peer.log_marginal_likelihood() - 0.1


@pytest.mark.parametrize(
    ("signal", "smoothness"), [(Matern(1.0, nu=0.5), {0.5}), (RBF(0.3), {2.5, np.inf})], ids=str
)
def test_auto_recovers_the_kernel_that_drew_the_data(signal, smoothness):
    rng = np.random.default_rng(0)
    X, truth = rng.uniform(-5, 5, (600, 1)), signal + WhiteKernel(0.003)
    y = np.linalg.cholesky(truth(X)) @ rng.normal(size=600)
    gp = NuGPR(normalize_y=False).fit(X, y)
    assert getattr(gp.kernel_.k1.k2, "nu", np.inf) in smoothness
    assert reference.gaussian_loss(gp.kernel_(X), y) < reference.gaussian_loss(truth(X), y)


def test_the_guided_exact_stage_ends_at_the_exact_optimum():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (1100, 3))
    y = np.sin(X[:, 0] * X[:, 1]) + 0.1 * rng.standard_normal(len(X))
    model = NuGPR("matern52").fit(X, y)
    assert "conditional" in {record["stage"] for record in model.history_}

    def loss(theta):
        value, gradient = model.log_marginal_likelihood(theta, True, "exact")
        return -value, -gradient

    kernel = model.kernel_
    best = minimize(loss, kernel.theta, jac=True, method="L-BFGS-B", bounds=kernel.bounds)
    assert model.log_marginal_likelihood() > -best.fun - 0.01
