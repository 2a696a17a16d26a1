"""Off-diagonal blocks of rank above 1, against their dense definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from nugpr_numba import NuGPR, datasets
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.clusters.grouping import Clusters
from nugpr_numba.gp.likelihood.closed_form import loss_and_gradient
from nugpr_numba.gp.likelihood.higher_rank import objective_at_any_rank
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.paper.block_preconditioner import BlockPreconditioner
from nugpr_numba.gp.paper.loss import estimate_loss
from tests import reference
from tests.backends.contract import each_dtype
from tests.problems import BACKEND, Problem, problems, share_of_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

# The ridge leaves the representatives' covariance a condition number of 1e8 times the rank, and
# the dense reference loses that many digits too.
ACCURACY = {np.float64: 1e-7, np.float32: 2e-4}
# Some clusters have fewer rows than the rank.
ragged = problems(st.lists(st.integers(2, 20), min_size=2, max_size=5))
ranks = st.sampled_from([2, 3, 8])


def at_rank(problem, rank, dtype=np.float64):
    """The rows on the device, and the dense covariance in the order of the data."""
    data, partition = problem.data, Partition.of_labels(problem.labels)
    clusters = Clusters(partition, problem.representatives)
    chosen = clusters.representative_rows(data.X, data.space(problem.flat), rank)
    rows = DeviceRows(
        BACKEND, data, partition, problem.representatives, dtype == np.float32, True, chosen
    )

    def dense(theta=problem.kernel.theta):
        signal = problem.kernel.clone_with_theta(theta)(data.X, data.X)
        covariance = problem.covariance(theta)
        return reference.low_rank_covariance(
            covariance, problem.labels, signal, partition.rows[chosen]
        )

    return rows, dense


def in_order(problem, matrix):
    return matrix[np.ix_(problem.order, problem.order)]


@given(ragged, ranks)
def test_it_is_positive_definite_with_exact_diagonal_blocks_and_others_of_that_rank(problem, rank):
    rows, _ = at_rank(problem, rank)
    preconditioner = BlockPreconditioner(rows, problem.flat)
    whitened = preconditioner.system(problem.flat)(np.eye(len(rows.y)))
    exact = in_order(problem, problem.covariance())
    labels = problem.labels[problem.order]
    blocks = reference.diagonal_blocks(exact, labels)
    lower = np.linalg.cholesky(blocks)
    matrix = lower @ whitened @ lower.T
    assert np.linalg.eigvalsh(matrix)[0] > (1 - 1e-6) * problem.flat.noise_variance
    assert_close(reference.diagonal_blocks(matrix, labels), blocks, 1e-12)
    assert np.linalg.matrix_rank(matrix[labels == 0][:, labels == 1], 1e-10) <= rank


@each_dtype
@share_of_examples(0.6)
@given(ragged, ranks, st.integers(0, 9), st.sampled_from([0.0, 0.01, 0.3]), seeds)
def test_algorithm1s_loss_is_the_dense_pade_form(dtype, problem, rank, which, step, seed):
    rows, dense = at_rank(problem, rank, dtype)
    count, outputs = problem.data.y.shape
    theta = problem.kernel.theta
    theta[which % len(theta)] += step
    probes = np.random.default_rng(seed).choice([-1.0, 1.0], (count, 4))
    preconditioner = BlockPreconditioner(rows, problem.flat)
    estimate = estimate_loss(preconditioner, problem.parametrisation.flat(theta), probes, 1e-4)

    covariance, y = dense(theta), problem.data.y
    blocks = in_order(problem, reference.diagonal_blocks(problem.covariance(), problem.labels))
    logdet = reference.pade_logdet(in_order(problem, covariance), blocks, probes)
    quadratic = (y * np.linalg.solve(covariance, y)).sum() / outputs
    expected = ((quadratic + logdet) / count + np.log(2 * np.pi)) / 2
    assert estimate.solve.converged
    assert_close(estimate.loss, expected, ACCURACY[dtype], 1.0)


@given(ragged, ranks, seeds)
def test_the_base_is_inverted_at_each_shift(problem, rank, seed):
    rows, _ = at_rank(problem, rank)
    preconditioner = BlockPreconditioner(rows, problem.flat)
    shifts = np.array([0.0, 0.25, 4.0])
    vectors = np.random.default_rng(seed).normal(size=(len(rows.y), 3))
    solved = preconditioner.base_inverse(shifts)(vectors)
    assert_close(preconditioner.system(problem.flat)(solved) + shifts * solved, vectors, 1e-10)


@given(ragged, ranks, st.booleans(), st.booleans())
def test_the_closed_form_and_its_gradient(problem, rank, has_trend, has_weights):
    X, y = problem.data.X, problem.data.y
    basis = np.column_stack([np.ones(len(X)), X[:, 0]]) if has_trend else None
    weights = np.linspace(0.5, 2.0, len(X)) if has_weights else None
    problem = replace(problem, data=replace(problem.data, basis=basis, weights=weights))
    rows, dense = at_rank(problem, rank)

    def loss(theta):
        covariance = dense(theta)
        if has_weights:
            covariance += np.diag(np.exp(theta[-1]) * (1 / weights - 1))
        if has_trend:
            return reference.restricted_loss(covariance, basis, y) / y.size
        return reference.gaussian_loss(covariance, y) / y.size

    theta = problem.kernel.theta
    value, gradient = loss_and_gradient(objective_at_any_rank(rows), problem.parametrisation, theta)
    assert_close(value, loss(theta), ACCURACY[np.float64], 1.0)
    assert_close(gradient, reference.gradient(loss, theta, 1e-3), 1e-6, 1.0)


def fixed(kernel, problem, rank):
    model = NuGPR(kernel, optimizer=None, normalize_y=False, off_diagonal_rank=rank)
    return model.fit(problem.data.X, problem.data.y, clusters=problem.labels)


def test_the_likelihood_tends_to_the_exact_one_as_the_rank_grows():
    problem = Problem.random(0, "rbf", [40, 25, 60])
    kernel = Matern(1.0, nu=2.5) + WhiteKernel(0.1)
    exact = -reference.gaussian_loss(kernel(problem.data.X), problem.data.y)
    errors = [
        abs(fixed(kernel, problem, rank).log_marginal_likelihood(covariance="clustered") - exact)
        for rank in (1, 16, 1000)
    ]
    assert errors[1] < errors[0] / 10
    assert errors[2] < 1e-5


@pytest.mark.parametrize("optimizer", ["algorithm1", "lbfgs"])
def test_a_higher_rank_learns_a_kernel_nearer_the_exact_optimum(optimizer):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (300, 2))
    y = np.linalg.cholesky((RBF(1.5) + WhiteKernel(0.2))(X)) @ rng.normal(size=300)

    def loss(**settings):
        model = NuGPR.paper(learning_rate=0.1, max_iter=80, **settings).fit(X, y)
        return reference.gaussian_loss(model.kernel_(X), y)

    best = loss(optimizer="lbfgs", n_clusters=1)
    paper, higher = (loss(optimizer=optimizer, off_diagonal_rank=rank) for rank in (1, 8))
    assert higher - best < (paper - best) / 2


def test_too_many_representatives_are_refused_by_name():
    data = datasets.make_1d(5000)
    with pytest.raises(ValueError, match=r"off_diagonal_rank=450 .* at most 4,096"):
        NuGPR.paper(off_diagonal_rank=450).fit(data.X, data.y, data.clusters)
