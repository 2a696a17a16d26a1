"""The scores of the benchmark of the automatic models."""

import numpy as np
import pytest
from scipy.stats import norm

from profiling.tables import contestants, sets
from profiling.tables.__main__ import real_scores


def test_the_scores_of_a_normal_are_its_closed_forms():
    y, std = np.array([0.1, -1.0, 5.0]), np.array([1.0, 1.0, 2.0])
    scores, z = real_scores(contestants._normal(np.zeros(3), std), y, y > 0), y / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    assert scores["CRPS"] == pytest.approx(crps.mean(), rel=1e-3)
    assert scores["NLL"] == pytest.approx(-norm.logpdf(y, 0, std).mean())
    assert [scores[key] for key in scores if key.startswith("in ")] == pytest.approx(
        [1 / 3, 2 / 3, 1 / 2]
    )


def test_a_set_is_split_and_thinned_as_its_label_says(tmp_path):
    X = np.linspace(0, 6, 100)[:, None]
    np.savez(tmp_path / "pol.npz", X=X, y=50 * np.sin(X[:, 0]), is_test=np.arange(100) % 4 == 2)
    table = sets.load("pol/50", tmp_path)
    assert (len(table.train.y), len(table.test.y)) == (50, 25)
    for run in (contestants.automatic, contestants.plain):
        assert np.abs(run(table).mean - table.test.y).max() < 0.01
