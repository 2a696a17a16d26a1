"""The level of sparse counts."""

import numpy as np
import pytest

from nugpr_numba.auto.calibration.fitting import CountCalibration, OverallRate
from nugpr_numba.auto.latent import Latent


def test_the_tables_rate_sets_the_level_and_not_a_lucky_sample():
    rng, rows = np.random.default_rng(0), 4000
    latent = Latent(rng.normal(-2.3, 0.3, (rows, 1)), np.full(rows, 0.4), np.zeros(rows))
    exposure, ones = rng.uniform(0.5, 1, rows), np.ones(rows)
    means = exposure * np.exp(latent.mean[:, 0] + 0.2)
    table = OverallRate.of(
        rng.poisson(np.tile(means, 50)), np.tile(exposure, 50), np.tile(ones, 50)
    )
    found = CountCalibration.fit(rng.poisson(0.9 * means), latent, exposure, ones, table, ones)
    assert found.counts(latent, exposure).mean.sum() == pytest.approx(means.sum(), rel=0.02)
