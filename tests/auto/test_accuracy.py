"""What the automatic regressor learns, that it does no harm, and that its error bars hold."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nugpr_numba import NuGPR
from tests.auto.tables import covered, fitted, regressor, rms, shops, wave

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
    assert "warped and mixed" in text and "rows held aside: RMSE 0." in text


@pytest.mark.parametrize(("coverage", "slack"), [(0.5, 0.1), (0.95, 0.05)])
def test_intervals_hold_at_both_ends_of_a_noise_that_grows_tenfold(coverage, slack):
    inside = covered(fitted("auto"), NEW, NEW_Y, coverage)
    for end in (NEW["lon"] < 4, NEW["lon"] > 7):
        assert inside[end].mean() == pytest.approx(coverage, abs=slack)


def awkward(kind, rows, rng):
    X = rng.uniform(-3, 3, (rows, {"useless": 20, "noise": 4}.get(kind, 2)))
    smooth, noise = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]), rng.normal(size=rows)
    special = {"noise": noise, "noiseless": smooth, "cliff": (X.sum(axis=1) > 0) + 0.02 * noise}
    return X, special.get(kind, smooth + 0.1 * noise)


@pytest.mark.parametrize("rows", [10, 70, 300])
@pytest.mark.parametrize("kind", ["wave", "useless", "repeated", "noise", "noiseless", "cliff"])
def test_it_is_never_more_than_two_percent_behind_the_plain_model(kind, rows):
    rng = np.random.default_rng(rows)
    (X, y), (X_new, y_new) = awkward(kind, rows, rng), awkward(kind, 2000, rng)
    if kind == "repeated":
        X, y = np.repeat(X, 3, axis=0), np.repeat(y, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain, model = NuGPR(n_jobs=1).fit(X, y), regressor().fit(X, y)
    assert rms(model.predict(X_new) - y_new) < 1.02 * rms(plain.predict(X_new) - y_new)
    assert not len(model.outliers_)
    assert rows == 10 or covered(model, X_new, y_new).mean() > 0.85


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
    plain, model = (each.fit(X[~is_gap], y[~is_gap]) for each in (NuGPR(n_jobs=1), regressor()))
    assert rms(model.predict(X[is_gap]) - y[is_gap]) < 0.8 * rms(
        plain.predict(X[is_gap]) - y[is_gap]
    )


@pytest.mark.parametrize("likelihood", ["auto", "student"])
@pytest.mark.parametrize("value", [4.0, 30.0, -9999.0])
def test_wild_values_are_listed_and_do_no_harm(likelihood, value):
    (X, y, _), (X_new, _, truth) = wave(300), wave(500, seed=1)
    spoilt = np.where(np.isin(np.arange(300), [7, 120, 299]), value, y)
    clean, model = (regressor(likelihood).fit(X, each) for each in (y, spoilt))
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


def test_past_the_dense_limit():
    (X, y, _), (X_new, y_new, truth) = wave(3300), wave(2000, seed=1)
    model = regressor().fit(X, y)
    assert model._model.predictor.engine.solution.refinement.method == "refined"
    assert len(model._model.predictor.engine.raw.X) == 3300
    assert rms(model.predict(X_new) - truth) < 0.025
    assert covered(model, X_new, y_new).mean() == pytest.approx(0.95, abs=0.02)
