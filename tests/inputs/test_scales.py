"""Columns whose values are spread in awkward ways."""

import numpy as np
import pytest

from nugpr_numba import NuGPR
from tests.inputs.regimes import (
    LARGE,
    NOISE_STD,
    SMALL,
    across,
    assert_same,
    moments,
    rms,
    sample,
    truth,
)


def assert_learned(model, queries, expected):
    assert rms(model.predict(queries) - expected) < NOISE_STD
    assert 0.5 < np.sqrt(model.noise_variance_) / NOISE_STD < 1.5


@across(SMALL, LARGE)
@pytest.mark.parametrize("gap", [1e4, 1e8])
def test_far_apart_groups(regime, gap):
    X, y, queries = sample(2 * regime.rows)
    X[::2, 0] += gap
    assert_learned(regime.fit(X, y), queries, truth(queries))


@across(SMALL, LARGE)
def test_a_code_for_missing_in_many_rows(regime):
    X, y, queries = sample(regime.rows + 40)
    X[::8, 0] = 0.0
    y[::8] = truth(X[::8]) + NOISE_STD * np.random.default_rng(1).standard_normal(len(X[::8]))
    X[::8, 0] = -9999.0
    assert_learned(regime.fit(X, y), queries, truth(queries))


@across(SMALL, LARGE)
@pytest.mark.parametrize("fill", [-9999999.0, 9.97e36])
def test_one_fill_value_does_not_hide_its_column(regime, fill):
    X, y, queries = sample(regime.rows)
    X[5, 0] = fill
    assert_learned(regime.fit(X, y), queries, truth(queries))


@across(SMALL, LARGE)
def test_copied_irrelevant_and_rare_columns(regime):
    X, y, queries = sample(regime.rows)
    rng = np.random.default_rng(1)

    def widen(X):
        return np.column_stack([X, X[:, 0], 1e6 * rng.random(len(X)), np.arange(len(X)) == 7])

    assert_learned(regime.fit(widen(X), y), widen(queries), truth(queries))


@across(LARGE)
def test_a_series_of_many_short_waves(regime):
    rng = np.random.default_rng(0)
    times = np.arange(1000.0)[:, None]
    model = regime.fit(times, truth(times / 4) + NOISE_STD * rng.standard_normal(1000))
    assert_learned(model, times[:-1] + 0.5, truth((times[:-1] + 0.5) / 4))


@across(SMALL, LARGE)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-200, 1e-200), (1e90, 1e90)])
def test_units_whose_squares_are_out_of_range(regime, x_unit, y_unit):
    X, y, queries = sample(regime.rows)
    actual = moments(regime.fit(X * x_unit, y * y_unit), queries * x_unit) / y_unit
    assert_same(actual, moments(regime.fit(X, y), queries), 1e-5)


@across(SMALL, LARGE)
def test_far_from_all_rows_the_prior_is_left(regime):
    X, y, _ = sample(regime.rows)
    model = regime.fit(X, y)
    mean, std = moments(model, [[1e6, 0.0], [0.0, -1e99]])
    np.testing.assert_allclose(mean, y.mean())
    np.testing.assert_allclose(std, y.std() * np.sqrt(model.kernel_.diag(X[:2])))


def test_a_short_wave_on_a_steep_trend_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    X = rng.uniform(0.0, 1.0, (4000, 1))
    signal = 100 * X[:, 0] + np.sin(1500 * X[:, 0])
    model = NuGPR().fit(X, signal + NOISE_STD * rng.standard_normal(len(X)))
    assert_learned(model, X[:200], signal[:200])
