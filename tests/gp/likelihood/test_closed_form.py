"""The closed-form losses and their gradients, against dense Gaussian densities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.likelihood.closed_form import (
    clustered_objective,
    loss_and_gradient,
    vecchia_objective,
)
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from tests import reference
from tests.backends.contract import each_dtype
from tests.problems import (
    BACKEND,
    BLOCK_ROWS,
    NEIGHBOURS,
    Problem,
    blocks_of,
    problems,
    share_of_examples,
)
from tests.strategies import seeds, sizes
from tests.tolerances import assert_close

# For one entry of y, where both are of order one. In float64 the finite differences set the second.
LOSS = {np.float64: 1e-12, np.float32: 1e-5}
GRADIENT = {np.float64: 1e-8, np.float32: 1e-4}


def assert_objective(objective, problem, total_loss, dtype):
    theta, entries = problem.kernel.theta, len(objective.rows) * problem.data.y.shape[1]
    loss, gradient = loss_and_gradient(objective, problem.parametrisation, theta)
    assert_close(loss, total_loss(theta) / entries, LOSS[dtype], 1.0)
    assert_close(gradient, reference.gradient(total_loss, theta) / entries, GRADIENT[dtype], 1.0)


@each_dtype
@given(problems())
def test_clustered_loss_and_gradient(dtype, problem):
    def total_loss(theta):
        return reference.gaussian_loss(problem.clustered_covariance(theta), problem.data.y)

    assert_objective(clustered_objective(problem.rows(dtype)), problem, total_loss, dtype)


@each_dtype
@share_of_examples(0.4)
@given(problems(st.tuples(sizes(65))))
def test_one_cluster_gives_the_exact_loss_and_gradient(dtype, problem):
    def total_loss(theta):
        return reference.gaussian_loss(problem.covariance(theta), problem.data.y)

    assert_objective(clustered_objective(problem.rows(dtype)), problem, total_loss, dtype)


@each_dtype
@share_of_examples(0.2)
@given(problems(st.sampled_from([[230], [100, 170]])), st.sampled_from([None, 2]), seeds)
def test_conditional_loss_and_gradient(dtype, problem, wanted, seed):
    index = vecchia_blocks(
        problem.data.coords(problem.flat), BLOCK_ROWS, NEIGHBOURS, seed, 1, wanted
    )
    blocks = blocks_of(index, BLOCK_ROWS)
    objective = vecchia_objective(BACKEND, problem.data, index, BLOCK_ROWS, dtype == np.float32)
    assert sorted(objective.rows) == sorted(np.concatenate([own for _, own in blocks]))

    def total_loss(theta):
        return -reference.log_density_of_blocks(problem.covariance(theta), problem.data.y, blocks)

    # The reference is dear here, so the gradient is checked along one random direction.
    theta, entries = problem.kernel.theta, len(objective.rows) * problem.data.y.shape[1]
    direction = np.random.default_rng(seed).uniform(-1, 1, len(theta))
    loss, gradient = loss_and_gradient(objective, problem.parametrisation, theta)
    slope = reference.derivative(lambda step: total_loss(theta + step * direction), 1e-5)
    assert_close(loss, total_loss(theta) / entries, LOSS[dtype], 1.0)
    assert_close(gradient @ direction, slope / entries, GRADIENT[dtype], 1.0)


@pytest.mark.parametrize("signal", [2.0 * RBF(1.5), 0.5 * DotProduct(1.0) * RBF(1.5)], ids=str)
def test_the_gradient_follows_the_floor_under_the_noise(signal):
    X = np.linspace(-2, 2, 30)[:, None]
    kernel = signal + WhiteKernel(2 * NOISE_FLOOR, (1e-20, 1.0))
    data = ScaledData(X, np.sin(X), np.zeros(30))
    problem = Problem(kernel, data, np.zeros(30, int), X[:1])
    objective, parametrisation = clustered_objective(problem.rows()), problem.parametrisation

    def loss(theta):
        return objective.evaluate(parametrisation.flat(theta)).loss

    # A condition number of 1e11 leaves the loss five digits, so the step is long.
    expected = reference.gradient(loss, kernel.theta, 1e-2)
    assert_close(loss_and_gradient(objective, parametrisation, kernel.theta)[1], expected, 2e-3)


def three_clusters(kernel, copies=0):
    rng = np.random.default_rng(0)
    X, labels = rng.uniform(-1, 1, (161, 6)), np.arange(161) // 54
    X[1 : 1 + copies] = X[0]
    data = ScaledData(X, np.sin(X.sum(axis=1, keepdims=True)), np.zeros(161))
    return Problem(kernel, data, labels, X[::54])


def independent_objective(problem, dtype):
    partition = Partition.of_labels(problem.labels)
    return clustered_objective(
        DeviceRows(BACKEND, problem.data, partition, None, dtype == np.float32)
    )


@pytest.mark.parametrize("copies", [0, 5])
def test_with_no_noise_the_loss_keeps_its_digits_whether_or_not_rows_are_alike(copies):
    problem = three_clusters(Matern(1.0, nu=1.5) + WhiteKernel(1e-6), copies)
    objective = independent_objective(problem, np.float32)
    covariance = reference.diagonal_blocks(problem.covariance(), problem.labels)
    expected = reference.gaussian_loss(covariance, problem.data.y) / 161
    for _ in range(2):  # The first evaluation shows the second whether float32 will do.
        assert_close(objective.evaluate(problem.flat).loss, expected, 1e-5, 1.0)


def test_float32_is_taken_back_when_the_kernel_comes_to_make_rows_alike():
    rough, smooth = (three_clusters(RBF(each) + WhiteKernel(1e-6)) for each in (0.5, 6.0))
    objective = independent_objective(rough, np.float32)
    objective.evaluate(rough.flat)
    expected = independent_objective(smooth, np.float64).evaluate(smooth.flat)
    assert objective.evaluate(smooth.flat).loss == expected.loss
