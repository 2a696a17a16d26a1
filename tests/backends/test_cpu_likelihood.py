"""The CPU's shortcut through the likelihoods of small blocks, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.likelihood import closed_form
from nugpr_numba.gp.neighbours.ordering import NEIGHBOURS
from tests import reference
from tests.gp.likelihood.test_closed_form import assert_objective
from tests.problems import Problem, blocks_of

ROWS, OWN = 150, 40


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kernel", ["matern32", "sum"])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), is_noisy=st.booleans())
def test_blocks_of_any_shape_give_the_dense_loss_and_gradient(kernel, dtype, seed, is_noisy):
    rng = np.random.default_rng(seed)
    problem = Problem.random(seed, kernel, [ROWS], has_known_noise=is_noisy)
    index = np.full((4, NEIGHBOURS + OWN), -1, np.int32)
    for line, earlier in zip(index, [0, 1, *rng.integers(ROWS - OWN, size=2)], strict=True):
        rows, own = rng.permutation(ROWS), rng.integers(1, OWN + 1)
        line[:earlier], line[NEIGHBOURS : NEIGHBOURS + own] = rows[own:][:earlier], rows[:own]
    blocks = blocks_of(index, OWN)

    def dense(theta):
        covariance, y = problem.covariance(theta), problem.data.y
        return -reference.log_density_of_blocks(covariance, y, blocks)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(closed_form, "factorise", None)  # The general steps all start with it.
        objective = closed_form.vecchia_objective(
            CpuBackend(1), problem.data, index, prefers_float32=dtype == np.float32
        )
        assert_objective(objective, problem, dense, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kernel", ["matern32", "sum"])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1), is_noisy=st.booleans())
def test_coupled_clusters_give_the_dense_loss_and_gradient(kernel, dtype, seed, is_noisy):
    sizes = [1, 101, *np.random.default_rng(seed).integers(2, 40, 3)]
    problem = Problem.random(seed, kernel, sizes, has_known_noise=is_noisy)

    def dense(theta):
        return reference.gaussian_loss(problem.clustered_covariance(theta), problem.data.y)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(closed_form, "factorise", None)
        objective = closed_form.clustered_objective(problem.rows(dtype))
        for _ in range(2):  # The second evaluation finds the scratch space used.
            assert_objective(objective, problem, dense, dtype)
