"""Noiseless runs of a simulator."""

import numpy as np
import pandas as pd
import pytest

from nugpr_numba import ConstantColumnWarning, NuGPR
from profiling.suites.simulators import SIMULATORS
from tests.tolerances import assert_close


def relative_error(name, runs, seed):
    simulator = SIMULATORS[name]
    X, new = simulator.design(runs, seed), simulator.design(500, 99)
    errors = NuGPR().fit(X, simulator.function(X)).predict(new) - simulator.function(new)
    return np.sqrt(np.mean(errors**2)) / simulator.function(new).std()


@pytest.mark.parametrize("seed", range(3))
def test_a_column_whose_effect_is_even_is_not_switched_off(seed):
    assert relative_error("wing-weight", 300, seed) < 0.003  # Without the sweep angle it is 0.02.


@pytest.mark.parametrize("outputs", ["shared", "separate", "correlated"])
def test_with_no_noise_the_mean_passes_through_the_runs(outputs):
    X = SIMULATORS["ishigami"].design(30, 1)
    y = np.column_stack([SIMULATORS["ishigami"].function(X), X.sum(axis=1)])
    mean, std = NuGPR(outputs=outputs, alpha=0).fit(X, y).predict(X, return_std=True)
    assert_close(mean, y, 1e-3, y.std(axis=0))
    assert (std < 0.01 * y.std(axis=0)).all()


def test_the_worst_trial_of_an_optimisation_is_no_outlier():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = np.vstack([rng.uniform([-5, 0], [10, 15], (10, 2)), [[-5, 0]]])
        X = np.vstack([X, rng.normal([np.pi, 2.275], 0.3, (45, 2))])
        a, b = X.T
        y = (b - 5.1 / 4 / np.pi**2 * a**2 + 5 / np.pi * a - 6) ** 2
        y += 10 * (1 - 1 / 8 / np.pi) * np.cos(a) + 10
        assert NuGPR().fit(X, y).noise_variance_ < 1e-4  # A warning would be an error.


def test_a_constant_column_that_moves_is_named():
    X = pd.DataFrame({"a": np.linspace(0, 3, 20), "pressure": 5.0})
    gp = NuGPR().fit(X, np.sin(X.a))
    with pytest.warns(ConstantColumnWarning, match="'pressure' was 5 in every.* is 4 in row 0"):
        moved = gp.predict(X.assign(pressure=4.0))
    assert_close(moved, gp.predict(X), 1e-12)
