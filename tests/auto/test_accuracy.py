"""What the automatic regressor learns, and that its error bars hold."""

import numpy as np
import pandas as pd
import pytest

from nugpr_numba import NuGPR, OutlierWarning
from tests.auto.tables import covered, fitted, regressor, rms, shops, warped_regressor, wave

NEW, NEW_Y, NEW_TRUTH = shops(3000, seed=1)


def test_it_finds_the_structure_of_a_raw_table():
    model = fitted("auto")
    assert rms(model.predict(NEW) - NEW_TRUTH) < 0.12
    importance = dict(zip(NEW.columns, model.feature_importances_, strict=True))
    assert min(importance[name] for name in ("lon", "opened", "kind", "area")) > 0.05
    assert max(importance[name] for name in ("lat", "is_chain", "id", "notes")) < 0.01
    assert sum(importance.values()) == pytest.approx(1)


def test_the_summary_says_what_was_learned():
    text = fitted("auto").summary()
    for phrase in (
        "of sales: 2,000 rows",
        "cycles: yearly\n",
        "3 levels",
        "an identifier",
        "is empty",
    ):
        assert phrase in text
    assert "additive GP" in text and "predicted from all the others: RMSE 0." in text


@pytest.mark.parametrize(("coverage", "slack"), [(0.5, 0.1), (0.95, 0.05)])
def test_intervals_hold_at_both_ends_of_a_noise_that_grows_tenfold(coverage, slack):
    inside = covered(fitted("auto"), NEW, NEW_Y, coverage)
    for end in (NEW["lon"] < 4, NEW["lon"] > 7):
        assert inside[end].mean() == pytest.approx(coverage, abs=slack)


def test_a_forecast_follows_the_trend_and_the_season():
    days, rng = np.arange(0, 7000, 7), np.random.default_rng(0)
    truth = days / 300 + 2 * np.sin(2 * np.pi * days / 365.25)
    frame, y = pd.DataFrame({"date": np.datetime64("1990-01-01") + days}), rng.normal(truth, 0.3)
    model = regressor().fit(frame[:850], y[:850])
    assert rms(model.predict(frame[850:]) - truth[850:]) < 0.3
    assert covered(model, frame[850:], y[850:]).mean() > 0.85


def test_across_wide_gaps_it_follows_how_y_goes_with_a_column_overall():
    """Between neighbours the reading's changes are only its own noise, so there it says nothing."""
    rng = np.random.default_rng(0)
    place = np.sort(rng.uniform(0, 150, 1500))
    hidden = np.convolve(rng.normal(size=1540), np.hanning(41), "valid") / 3.9
    X, y = np.column_stack([place, hidden + 0.4 * rng.normal(size=1500)]), rng.normal(hidden, 0.05)
    is_gap = place % 30 > 20
    plain, model = (
        each.fit(X[~is_gap], y[~is_gap]) for each in (NuGPR(n_jobs=1), warped_regressor())
    )
    assert rms(model.predict(X[is_gap]) - y[is_gap]) < 0.8 * rms(
        plain.predict(X[is_gap]) - y[is_gap]
    )


@pytest.mark.parametrize("likelihood", ["auto", "student"])
@pytest.mark.parametrize("value", [4.0, 30.0, -9999.0])
def test_wild_values_are_listed_and_do_no_harm(likelihood, value):
    (X, y, _), (X_new, _, truth) = wave(300), wave(500, seed=1)
    spoilt = np.where(np.isin(np.arange(300), [7, 120, 299]), value, y)
    clean = regressor(likelihood).fit(X, y)
    with pytest.warns(OutlierWarning, match=rf"row 7 \({value:g}\), row 120"):
        model = regressor(likelihood).fit(X, spoilt)
    assert (model.outliers_.tolist(), clean.outliers_.tolist()) == ([7, 120, 299], [])
    assert rms(model.predict(X_new) - truth) < 1.3 * rms(clean.predict(X_new) - truth)
    assert "in rows 7, 120, 299" in model.summary()


def test_the_gaussian_likelihood_keeps_every_row():
    X, y, _ = wave(100)
    y[3] = 30
    assert not len(regressor("gaussian").fit(X, y).outliers_)


def test_a_long_tail_is_no_outlier_and_gives_skewed_intervals():
    rng, (X, _, truth) = np.random.default_rng(0), wave(1500)
    y = truth + rng.lognormal(size=1500)
    model = regressor().fit(X, y)
    mean, (low, high) = model.predict(X), model.predict_interval(X).T
    assert not len(model.outliers_) and mean.mean() == pytest.approx(y.mean(), abs=0.05)
    assert np.median((high - mean) / (mean - low)) > 2


def test_student_beats_gaussian_on_heavy_noise():
    rng, (X, _, truth) = np.random.default_rng(0), wave(500)
    y = truth + 0.1 * rng.standard_t(2, 500)
    student, gaussian = (regressor(name).fit(X, y).predict(X) for name in ("student", "gaussian"))
    assert rms(student - truth) < 0.85 * rms(gaussian - truth)


def test_a_long_table():
    (X, y, _), (X_new, y_new, truth) = wave(6500), wave(2000, seed=1)
    model = regressor().fit(X, y)
    assert rms(model.predict(X_new) - truth) < 0.02
    assert covered(model, X_new, y_new).mean() == pytest.approx(0.95, abs=0.02)


def test_a_long_table_takes_the_log_where_that_predicts_better():
    (X, y, _), (X_new, _, truth) = wave(2000), wave(2000, seed=1)
    model = warped_regressor().fit(X, np.exp(4 * y))
    assert "on the logarithm of y" in model.summary()
    assert rms(np.log(model.predict(X_new)) - 4 * truth - 0.08) < 0.15


def test_it_finds_a_direction_that_no_column_has():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (3800, 6))
    truth = np.sin(2 * X.sum(axis=1) / 3) * np.cos(X[:, 0] - X[:, 1])
    y = rng.normal(truth, 0.05)[:2800]
    engine, model = (each.fit(X[:2800], y) for each in (NuGPR(n_jobs=1), regressor()))
    assert rms(model.predict(X[2800:]) - truth[2800:]) < 0.6 * rms(
        engine.predict(X[2800:]) - truth[2800:]
    )
