"""The parts of Algorithm 1: the preconditioned systems, the estimated loss, and the descent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.gp.clusters.covariance import ClusteredCovariance
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.paper.block_preconditioner import BlockPreconditioner
from nugpr_numba.gp.paper.descent import Softplus, forward_difference
from nugpr_numba.gp.paper.epoch import Epoch
from nugpr_numba.gp.paper.loss import draw_probes, estimate_loss
from nugpr_numba.gp.training.adam import Adam
from tests import reference
from tests.backends.contract import each_dtype
from tests.problems import BACKEND, Problem, problems
from tests.strategies import seeds
from tests.tolerances import assert_close

# Of the largest entry of a whitened matrix, whose blocks have condition numbers up to a thousand.
WHITENED = {np.float64: 1e-12, np.float32: 2e-4}
steps = st.sampled_from([0.0, 0.01, 0.3])


def in_order(problem, matrix):
    return matrix[np.ix_(problem.order, problem.order)]


def base_blocks(problem):
    return in_order(problem, reference.diagonal_blocks(problem.covariance(), problem.labels))


def perturbed(problem, which, step):
    theta = problem.kernel.theta
    theta[which % len(theta)] += step
    return theta


def matrix_of(preconditioner, kernel):
    identity = np.eye(len(preconditioner.rows.y), dtype=preconditioner.base.dtype)
    return preconditioner.system(kernel)(identity)


@each_dtype
@given(problems())
def test_the_clustered_covariance_is_positive_definite(dtype, problem):
    # Whitening keeps the signs of eigenvalues. The coupling only adds to the blocks, so none is
    # below one; and the compensation is no more than that takes, so one of them is one.
    preconditioner = BlockPreconditioner(problem.rows(dtype), problem.flat)
    values = np.linalg.eigvalsh(matrix_of(preconditioner, problem.flat).astype(np.float64))
    assert_close(values[0], 1.0, WHITENED[dtype], values[-1])
    assert np.linalg.eigvalsh(problem.clustered_covariance())[0] > 0


@given(problems())
def test_the_base_solve_takes_at_most_one_iteration_more_than_there_are_clusters(problem):
    preconditioner = BlockPreconditioner(problem.rows(), problem.flat)
    y, system = preconditioner.whitened_y, preconditioner.system(preconditioner.base.kernel)
    solve = cg.solve(BACKEND, system, None, y, 1e-7, 100)
    assert solve.converged
    assert solve.iterations <= len(problem.representatives) + 1
    solution = reference.inverse_cholesky(base_blocks(problem)).T @ solve.solution
    expected = np.linalg.solve(problem.clustered_covariance(), problem.data.y)
    assert_close(solution, expected[problem.order], 1e-6, 1.0)


@each_dtype
@given(problems(), seeds)
def test_the_base_is_inverted_at_each_shift(dtype, problem, seed):
    preconditioner = BlockPreconditioner(problem.rows(dtype), problem.flat)
    whitener = reference.inverse_cholesky(base_blocks(problem))
    matrix = whitener @ in_order(problem, problem.clustered_covariance()) @ whitener.T
    shifts = np.array([0.0, 0.25, 4.0], dtype)
    vectors = np.random.default_rng(seed).normal(size=(len(matrix), 3)).astype(dtype)
    actual = preconditioner.base_inverse(shifts)(vectors)
    assert actual.dtype == dtype
    for shift, vector, solved in zip(shifts, vectors.T, actual.T, strict=True):
        expected = np.linalg.solve(matrix + shift * np.eye(len(matrix)), vector)
        assert_close(solved, expected, WHITENED[dtype], np.abs(vectors).max())


@each_dtype
def test_many_coupled_clusters_cost_no_more_iterations(dtype):
    problem = Problem.random(0, "rbf", [12] * 30)
    rows, named = problem.rows(dtype), problem.parametrisation
    preconditioner, probes = BlockPreconditioner(rows, problem.flat), draw_probes(rows, 8, 0)
    softplus = Softplus(named.bounds, np.ones(len(named.start)))
    base = estimate_loss(preconditioner, problem.flat, probes, 0.01)
    epoch = Epoch(named, softplus, softplus.raw(named.start), preconditioner, probes, 0.01, base)
    for step in (0.1, 0.05):
        epoch.rise(0, step)
    assert epoch.converged
    at_base, nudged, halved = epoch.iterations
    assert at_base == 1 and halved < nudged <= 2


@each_dtype
@given(problems(), st.sampled_from([0.01, 0.3]))
def test_every_perturbed_system_is_the_whitened_clustered_covariance(dtype, problem, step):
    preconditioner = BlockPreconditioner(problem.rows(dtype), problem.flat)
    whitener = reference.inverse_cholesky(base_blocks(problem))
    for which in range(len(problem.kernel.theta)):
        theta = perturbed(problem, which, step)
        expected = whitener @ in_order(problem, problem.clustered_covariance(theta)) @ whitener.T
        actual = matrix_of(preconditioner, problem.parametrisation.flat(theta))
        assert actual.dtype == dtype
        assert_close(actual, expected, WHITENED[dtype])


@each_dtype
@given(problems(), steps, steps, seeds)
def test_each_shortcut_equals_the_general_product(dtype, problem, in_scale, in_noise, seed):
    preconditioner, ratio = BlockPreconditioner(problem.rows(dtype), problem.flat), 1.0 + in_scale
    kernel = Problem(
        ratio * problem.kernel.k1 + (1.0 + in_noise) * problem.kernel.k2, problem.data, None, None
    ).flat
    covariance = ClusteredCovariance(preconditioner.rows, kernel, dtype)
    vectors = np.random.default_rng(seed).normal(size=(len(problem.data), 3)).astype(dtype)
    shortcut = preconditioner.rescaled_blocks(covariance, ratio)(vectors)
    assert_close(shortcut, preconditioner.general_blocks(covariance)(vectors), WHITENED[dtype])


@pytest.mark.parametrize(
    ("which", "step", "products"),
    [(0, 0.0, 0), (0, 0.1, 2), (-1, 0.1, 2), (1, 0.1, 3)],
    ids=["base", "output_scale", "noise", "lengthscale"],
)
def test_each_perturbation_takes_its_shortcut(monkeypatch, which, step, products):
    problem = Problem.random(0, "rbf", [9, 4, 17])
    preconditioner, calls = BlockPreconditioner(problem.rows(), problem.flat), []
    product = BACKEND.block_product
    monkeypatch.setattr(BACKEND, "block_product", lambda *args: calls.append(1) or product(*args))
    matrix_of(preconditioner, problem.parametrisation.flat(perturbed(problem, which, step)))
    assert len(calls) == products


@pytest.mark.parametrize(
    ("dtype", "tolerance", "accuracy"),
    [(np.float64, 1e-8, 1e-10), (np.float64, 1e-2, 1e-3), (np.float32, 1e-2, 1e-3)],
)
@given(problems(), st.integers(0, 9), steps, seeds)
def test_the_estimate_is_the_dense_pade_form_on_the_same_probes(
    dtype, tolerance, accuracy, problem, which, step, seed
):
    rows, outputs = problem.data.y.shape
    probes = np.random.default_rng(seed).choice([-1.0, 1.0], (rows, 4))
    preconditioner = BlockPreconditioner(problem.rows(dtype), problem.flat)
    start = estimate_loss(preconditioner, problem.flat, probes, 0.01).solve.solution
    theta = perturbed(problem, which, step)
    kernel = problem.parametrisation.flat(theta)
    estimate = estimate_loss(preconditioner, kernel, probes, tolerance, start)

    covariance, y = problem.clustered_covariance(theta), problem.data.y
    logdet = reference.pade_logdet(in_order(problem, covariance), base_blocks(problem), probes)
    quadratic = (y * np.linalg.solve(covariance, y)).sum() / outputs
    assert estimate.solve.converged
    assert_close(estimate.log_determinant, logdet, accuracy, rows)
    assert_close(estimate.loss, ((quadratic + logdet) / rows + np.log(2 * np.pi)) / 2, accuracy, 1)


def test_softplus_maps_raw_values_above_the_lower_bound_and_back():
    softplus = Softplus(np.log([[1e-4, 5.0]] * 3), np.array([1.0, 1.0, 100.0]))
    raw = np.array([0.0, -3.0, 2.0])
    expected = 1e-4 + softplus.units * np.log1p(np.exp(raw))
    assert_close(np.exp(softplus.theta(raw)), expected, 1e-14, expected)
    assert_close(softplus.raw(softplus.theta(raw)), raw, 1e-13)
    assert_close(np.exp(softplus.theta(softplus.capped(raw))), np.minimum(expected, 5.0), 1e-14)


def test_a_forward_difference_halves_its_step_until_two_slopes_agree():
    # The slopes of this rise are 3 + step, so those at 2^-9 and 2^-10 are the first within 1e-3.
    slope, step = forward_difference(lambda step: 3 * step + step**2, 0.5)
    assert (slope, step) == (3 + 1.5 * 2.0**-10, 2.0**-9)
    assert forward_difference(lambda step: 3 * step, 0.5) == (3.0, 0.5)


@pytest.mark.parametrize("rise", [1.0, np.nan])
def test_a_forward_difference_that_never_agrees_still_ends(rise):
    assert forward_difference(lambda step: rise, 0.5)[1] > 1e-6


def test_adam_takes_the_published_steps():
    gradients, adam = np.random.default_rng(0).normal(size=(5, 2)), Adam(2)
    for count in range(1, 6):
        seen, ages = gradients[:count], np.arange(count)[::-1]
        mean = np.average(seen, 0, 0.9**ages)
        size = np.sqrt(np.average(seen**2, 0, 0.999**ages))
        assert_close(adam.step(seen[-1], 0.05), -0.05 * mean / (size + 1e-8), 1e-12)
