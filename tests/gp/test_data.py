"""The way from the user's units to the kernel's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.gp.data import RawData
from tests.strategies import seeds
from tests.tolerances import assert_close


@given(seeds, st.integers(2, 40), st.integers(-80, 80))
def test_scaled_y_is_standard_and_its_noise_follows_it(seed, rows, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    y, noise = 7 + rng.normal(size=(rows, 1)), rng.random(rows)
    scaled = RawData.of(np.zeros((rows, 1)), unit * y, unit**2 * noise, normalize=True).scaled()
    assert_close(scaled.y, (y - y.mean()) / y.std(), 1e-10)
    assert_close(scaled.known_noise, noise / y.var(), 1e-10)
