import numpy as np
import pytest
from hypothesis import given

from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.duplicates import least_noise
from tests.strategies import seeds


@given(seeds)
def test_the_least_noise_is_what_a_mean_for_each_place_leaves(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(5, size=(30, 2)).astype(float), rng.normal(size=(30, 2))
    weights = rng.uniform(0.1, 3, 30)
    shares = (X[:, None] == X).all(axis=2) * weights
    left = y - shares @ y / shares.sum(axis=1, keepdims=True)
    expected = np.mean(weights[:, None] * left**2)
    assert least_noise(ScaledData(X, y, np.zeros(30), weights)) == pytest.approx(expected)
    assert least_noise(ScaledData(X, np.sin(X), np.zeros(30), weights)) == 0
