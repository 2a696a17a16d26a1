"""The paths that only a GPU takes: its fused product and likelihood, and the float32 predictor."""

# ruff: noqa: E402
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF as Gaussian
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nugpr_numba import NuGPR
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.likelihood import closed_form
from nugpr_numba.gp.likelihood.closed_form import loss_and_gradient
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from tests import reference
from tests.backends import checks
from tests.backends.contract import each, each_dtype, examples
from tests.backends.cuda.requirements import require_toolchain
from tests.backends.trial import trial_on
from tests.gp.likelihood.test_closed_form import GRADIENT, LOSS, assert_objective
from tests.problems import BLOCK_ROWS, NEIGHBOURS, Problem, blocks_of, problems
from tests.reference import DOT_PRODUCT, MATERN12, MATERN52, PERIODIC, RATIONAL_QUADRATIC, RBF
from tests.strategies import random_kernel
from tests.tolerances import assert_close

require_toolchain(compiler=False)

from nugpr_numba.backends.cuda import covariances
from nugpr_numba.backends.cuda.jit import product

# Each of these is a compilation: a family, its columns, the vectors and the precision.
PRODUCTS = {
    "matern52": (MATERN52, 8, 1, np.float32),
    "matern12": (MATERN12, 1, 3, np.float32),
    "rbf_widest": (RBF, product.MOST_COLUMNS, product.MOST_VECTORS, np.float32),
    "periodic": (PERIODIC, 2, 1, np.float32),
    "periodic_wide": (PERIODIC, product.MOST_COLUMNS, 2, np.float64),
    "rational": (RATIONAL_QUADRATIC, 5, 2, np.float64),
    "dot": (DOT_PRODUCT, 3, 1, np.float64),
}


@each("case", PRODUCTS)
def test_the_product_compiled_for_one_kernel(backend, monkeypatch, case):
    family, columns, count, dtype = case
    monkeypatch.setattr(covariances, "FEWEST_FUSED_ROWS", 1)
    spy = mock.Mock(wraps=product.fused_product_for)
    monkeypatch.setattr(product, "fused_product_for", spy)
    with trial_on(backend, 0, dtype) as trial:
        kernel = random_kernel(trial.rng, [[family]], columns)
        checks.kernel_product(trial, kernel, 1, 1, count)
        checks.kernel_product(trial, kernel, 129, 257, count)  # Two shares, and ragged edges
        monkeypatch.setattr(backend, "properties", replace(backend.properties, multiprocessors=1))
        checks.kernel_product(trial, kernel, 260, 520, count)  # One share, in three rounds
    assert spy.call_count == 3


@pytest.fixture
def only_fused(monkeypatch):
    """The general steps all start with `factorise`, so without it only the shortcut can answer."""
    monkeypatch.setattr(closed_form, "factorise", None)


def clustered_objective(backend, problem, dtype):
    partition = Partition.of_labels(problem.labels)
    rows = DeviceRows(backend, problem.data, partition, None, dtype == np.float32)
    return closed_form.clustered_objective(rows)


def clustered_loss(problem, theta):
    blocks = reference.diagonal_blocks(problem.covariance(theta), problem.labels)
    return reference.gaussian_loss(blocks, problem.data.y)


@each_dtype
@examples(0.5)
def test_the_fused_clustered_likelihood(backend, only_fused, dtype, data, seed):
    sizes = np.random.default_rng(seed).integers(1, 14, seed % 5 + 1).tolist()
    problem = data.draw(problems(st.just(sizes)))
    with backend.session():
        objective = clustered_objective(backend, problem, dtype)
        assert_objective(objective, problem, partial(clustered_loss, problem), dtype)


@pytest.mark.parametrize("sizes", [[3] * 40, [256, 200]], ids=["many_clusters", "most_rows"])
def test_the_fused_likelihood_at_its_limits(backend, only_fused, sizes):
    problem = Problem.random(0, "matern32", sizes)
    with backend.session():
        objective = clustered_objective(backend, problem, np.float64)
        assert_objective(objective, problem, partial(clustered_loss, problem), np.float64)


def test_coupled_clusters_take_the_general_steps(backend):
    problem = Problem.random(0, "matern32", [2] * 33)

    def loss(theta):
        return reference.gaussian_loss(problem.clustered_covariance(theta), problem.data.y)

    with backend.session():
        partition = Partition.of_labels(problem.labels)
        rows = DeviceRows(backend, problem.data, partition, problem.representatives)
        assert_objective(closed_form.clustered_objective(rows), problem, loss, np.float64)


@each_dtype
def test_the_fused_conditional_likelihood(backend, only_fused, dtype):
    problem = Problem.random(1, "sum", [230], outputs=2, has_known_noise=True)
    index = vecchia_blocks(problem.data.coords(problem.flat), BLOCK_ROWS, NEIGHBOURS, 0, 1)
    blocks, theta = blocks_of(index, BLOCK_ROWS), problem.kernel.theta
    with backend.session():
        objective = closed_form.vecchia_objective(
            backend, problem.data, index, BLOCK_ROWS, dtype == np.float32
        )
        loss, gradient = loss_and_gradient(objective, problem.parametrisation, theta)

    def dense(theta):
        total = reference.log_density_of_blocks(problem.covariance(theta), problem.data.y, blocks)
        return -total / problem.data.y.size

    assert_close(loss, dense(theta), LOSS[dtype], 1.0)
    assert_close(gradient, reference.gradient(dense, theta), GRADIENT[dtype], 1.0)


@examples(0.3)
def test_float32_factors_and_their_products(backend, data, seed):
    with trial_on(backend, seed, np.float32) as trial:
        kernel, (tail, rank) = (
            random_kernel(trial.rng, [[MATERN52]], 2),
            trial.rng.integers(1, 9, 2),
        )
        checks.vecchia_factors(trial, kernel, 40, int(rank), 3, 33, int(tail))


def local_models(backend, monkeypatch, kernel, noise, dtype="float32"):
    """The approximation on the GPU, the same in float64 on the CPU, and points to ask about."""
    monkeypatch.setattr(backend, "has_slow_float64", True)
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (420, 2))
    y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + np.sqrt(noise) * rng.normal(size=len(X))
    settings = {"optimizer": None, "dense_limit": 0, "posterior": "local", "normalize_y": False}
    models = [
        NuGPR(kernel + WhiteKernel(noise), device=device, dtype=own, **settings).fit(X[20:], y[20:])
        for device, own in (("cuda", dtype), ("cpu", "float64"))
    ]
    return [
        model.predict(np.vstack([X[:20], [1e40, 0]]), True, include_noise=False) for model in models
    ]


@pytest.mark.parametrize("kernel", [Gaussian(0.8), Matern(1.0, nu=1.5)], ids=["smooth", "rough"])
def test_the_float32_predictor_keeps_its_answers_at_the_least_noise_that_it_takes(
    backend, monkeypatch, kernel
):
    (mean, std), (true_mean, true_std) = local_models(backend, monkeypatch, kernel, 2.6e-3)
    assert np.abs(mean - true_mean).max() > 1e-9, "float32 was not used"
    assert_close(mean, true_mean, 0.005, true_std)
    assert_close(std, true_std, 5e-4, true_std)


@pytest.mark.parametrize(("noise", "dtype"), [(2e-3, "float32"), (0.1, "float64")])
def test_with_less_noise_or_on_request_it_keeps_float64(backend, monkeypatch, noise, dtype):
    assert_close(*local_models(backend, monkeypatch, Matern(1.0), noise, dtype), 1e-9)
