"""Batched preconditioned conjugate gradients."""

from itertools import islice

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.linalg import cg
from tests.backends.contract import each_dtype
from tests.problems import BACKEND
from tests.strategies import random_positive_definite, seeds, sizes
from tests.tolerances import assert_close


def system(seed, size, dtype=np.float64, columns=3):
    """A matrix, an approximate inverse of it, and targets."""
    rng = np.random.default_rng(seed)
    matrix = random_positive_definite(rng, size)
    inverse = np.linalg.inv(matrix + 0.5 * random_positive_definite(rng, size))
    return (each.astype(dtype) for each in (matrix, inverse, rng.normal(size=(size, columns))))


@each_dtype
@given(seeds, sizes(65), st.booleans(), st.booleans())
def test_every_column_is_solved_to_the_tolerance(dtype, seed, size, is_preconditioned, is_warm):
    matrix, inverse, targets = system(seed, size, dtype)
    targets *= np.array([1.0, 1e-2, 0.0], dtype)
    start, original = np.ones_like(targets) if is_warm else None, targets.copy()
    tolerance = 1e-9 if dtype == np.float64 else 1e-3
    precondition = inverse.dot if is_preconditioned else None
    solve = cg.solve(BACKEND, matrix.dot, precondition, targets, tolerance, 500, start)

    residual = targets - matrix.astype(np.float64) @ solve.solution
    norms = np.sqrt((residual * (inverse @ residual if is_preconditioned else residual)).sum(0))
    assert solve.converged
    assert solve.solution.dtype == dtype
    assert_close(solve.residual, residual, 0.01 * tolerance, 1.0)
    assert_close(solve.shortfall, norms.max() / tolerance, 0.02, 1.0)
    assert np.array_equal(targets, original)


@given(seeds, st.integers(1, 5))
def test_each_iterate_is_the_best_in_its_krylov_space(seed, steps):
    matrix, inverse, targets = system(seed, 20)
    state = next(islice(cg.iterates(BACKEND, matrix.dot, inverse.dot, targets, 0.0), steps, None))
    for solution, target in zip(state.solution.T, targets.T, strict=True):
        powers = [np.linalg.matrix_power(inverse @ matrix, power) for power in range(steps)]
        basis = np.linalg.qr(np.transpose([each @ inverse @ target for each in powers]))[0]
        best = basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ target)
        assert_close(solution, best, 1e-10)


@given(seeds)
def test_a_column_is_solved_as_it_would_be_alone(seed):
    matrix, inverse, targets = system(seed, 30)
    limits = np.array([1e-1, 1e-4, 1e-9])
    together = cg.solve(BACKEND, matrix.dot, inverse.dot, targets, limits, 100)
    alone = [
        cg.solve(BACKEND, matrix.dot, inverse.dot, targets[:, [at]], limits[at], 100)
        for at in range(3)
    ]
    assert_close(together.solution, np.hstack([each.solution for each in alone]), 1e-12)
    assert alone[0].iterations < alone[2].iterations == together.iterations


def test_looking_less_often_changes_nothing():
    matrix, inverse, targets = system(0, 30)
    lazy = CpuBackend(threads=1)
    lazy.check_interval = 7
    for limit in (3, 100):
        one, other = (
            cg.solve(each, matrix.dot, inverse.dot, targets, 1e-6, limit)
            for each in (BACKEND, lazy)
        )
        assert np.array_equal(one.solution, other.solution)
        assert one.iterations == other.iterations


def test_a_solve_that_is_cut_short_says_so():
    matrix, _, targets = system(0, 30)
    solve = cg.solve(BACKEND, matrix.dot, None, targets, 1e-9, 2)
    assert (solve.iterations, solve.converged) == (2, False)


def test_a_start_at_the_solution_takes_no_step():
    matrix, _, targets = system(0, 30)
    solve = cg.solve(BACKEND, matrix.dot, None, targets, 1e-9, 9, np.linalg.solve(matrix, targets))
    assert (solve.iterations, solve.converged) == (0, True)


def test_a_broken_operator_is_never_reported_as_converged():
    targets = np.ones((4, 2))
    for factor in (-1.0, 0.0, np.nan):
        solve = cg.solve(BACKEND, lambda v, factor=factor: factor * v, None, targets, 1e-9, 50)
        assert not solve.converged
