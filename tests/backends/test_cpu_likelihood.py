"""The CPU's shortcut through the likelihoods of small blocks, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.likelihood import closed_form
from nugpr_numba.gp.neighbours.clustering import Partition
from tests import reference
from tests.gp.likelihood.test_closed_form import assert_objective
from tests.problems import NEIGHBOURS, Problem, blocks_of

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
            CpuBackend(1), problem.data, index, OWN, dtype == np.float32
        )
        assert_objective(objective, problem, dense, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kernel", ["matern32", "sum"])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1), is_noisy=st.booleans())
def test_weighted_clusters_give_the_dense_loss_and_gradient(kernel, dtype, seed, is_noisy):
    rng = np.random.default_rng(seed)
    problem = Problem.random(seed, kernel, [1, 101, *rng.integers(2, 40, 3)], 2, 1, is_noisy)
    weights, partition = rng.uniform(0.5, 2, len(problem.data)), Partition.of_labels(problem.labels)
    data = replace(problem.data, weights=weights)

    def dense(theta):
        covariance = problem.covariance(theta) + np.diag(np.exp(theta[-1]) * (1 / weights - 1))
        return reference.gaussian_loss(
            reference.diagonal_blocks(covariance, problem.labels), data.y
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(closed_form, "factorise", None)
        rows = DeviceRows(CpuBackend(1), data, partition, None, dtype == np.float32)
        objective = closed_form.clustered_objective(rows)
        for _ in range(2):  # The second evaluation finds the scratch space used.
            assert_objective(objective, problem, dense, dtype)
