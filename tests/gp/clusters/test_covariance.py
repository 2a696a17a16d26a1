"""The clustered covariance and its factor."""

import numpy as np

from nugpr_numba.gp.clusters.covariance import factorise
from tests.problems import Problem

# For one entry of y, where both are of order one. In float64 the finite differences set the second.
LOSS = {np.float64: 1e-12, np.float32: 1e-5}
GRADIENT = {np.float64: 1e-8, np.float32: 1e-4}


def test_float32_is_used_only_where_it_leaves_the_noise_intact():
    problem = Problem.random(0, "rbf", [30, 20])
    quiet = problem.parametrisation.flat(np.append(problem.kernel.theta[:-1], np.log(1e-7)))
    assert factorise(problem.rows(np.float32), problem.flat)[0].dtype == np.float32
    assert factorise(problem.rows(np.float32), quiet)[0].dtype == np.float64
    assert factorise(problem.rows(np.float64), problem.flat)[0].dtype == np.float64
