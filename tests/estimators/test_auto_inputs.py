"""Awkward tables and bad arguments, for the automatic models."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nugpr_numba import NuGPRError, OutlierWarning
from nugpr_numba._utils.progress import Progress
from tests.auto.tables import (
    KINDS,
    answers,
    covered,
    estimator,
    fitted,
    observed,
    regressor,
    rms,
    shops,
    wave,
)
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

NEW, NEW_Y, NEW_TRUTH = shops(300, seed=1)


@pytest.mark.parametrize(
    "change",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.iloc[:, ::-1].assign(extra=[{}] * len(frame)),
        lambda frame: frame.drop(columns=["id", "notes"]),
        lambda frame: frame.astype({"kind": pd.CategoricalDtype(["florist", "butcher", "bakery"])}),
        lambda frame: frame.astype({"opened": str, "area": str}),
        lambda frame: frame.assign(lon=frame["lon"] - 360),
    ],
)
def test_the_same_rows_spelt_another_way(change):
    assert_close(answers(fitted("auto"), change(NEW)), answers(fitted("auto"), NEW), 1e-9)


def test_a_fit_is_the_same_in_any_container_and_nearly_so_in_any_order():
    frame, y, _ = shops(200)
    order = np.random.default_rng(0).permutation(200)
    expected = answers(regressor().fit(frame, y), NEW)
    frame, y = pl.from_pandas(frame), pl.Series(y.to_numpy())
    np.testing.assert_array_equal(answers(regressor().fit(frame, y), NEW), expected)
    assert_close(regressor().fit(frame[order], y[order]).predict(NEW), expected[:, 0], 1e-4)


def test_a_missing_column_is_named_with_the_likely_slip():
    with pytest.raises(ValueError, match=r"'area' \(did you mean 'Area'\?\)"):
        fitted("auto").predict(NEW.rename(columns={"area": "Area"}))


def test_a_row_gets_the_same_answer_in_any_batch():
    rows = NEW.assign(area=NEW["area"].mask(NEW.index % 3 == 0))
    assert_close(answers(fitted("auto"), rows[5:7]), answers(fitted("auto"), rows)[5:7], 1e-9)


@pytest.mark.parametrize(
    ("column", "value"), [("area", None), ("opened", pd.NaT), ("kind", "new"), ("kind", None)]
)
def test_an_unknown_cell_gets_the_average_and_a_wider_std(column, value):
    model, rows = fitted("auto"), NEW.assign(**{column: value})
    (mean, std), (known, narrow) = (model.predict(each, return_std=True) for each in (rows, NEW))
    assert mean.mean() == pytest.approx(known.mean(), abs=0.2) and (std > 1.2 * narrow).all()
    assert covered(model, rows, NEW_Y).mean() > 0.9


def test_an_unknown_cell_that_did_not_matter_changes_little():
    std, narrow = (
        fitted("auto").predict(each, True)[1] for each in (NEW.assign(is_chain=None), NEW)
    )
    assert np.median(std / narrow) < 1.1


def test_empty_cells_in_the_fit():
    (X, y, _), (X_new, y_new, truth) = wave(700), wave(1000, seed=1)
    X[::5, 0] = X_new[::2, 0] = np.nan
    model = regressor().fit(X, y)
    mean, std = model.predict(X_new, return_std=True)
    assert rms((mean - truth)[1::2]) < 0.07 and std[::2].mean() > 2.5 * std[1::2].mean()
    assert covered(model, X_new, y_new)[::2].mean() > 0.88


def test_thousands_of_categories_most_of_them_rare():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=5000)
    codes = (5000 * rng.random(3500) ** 5).astype(int)
    x = rng.normal(size=3500)
    frame = pd.DataFrame({"x": x, "code": codes})
    y = rng.normal(np.sin(2 * x) + effects[codes], 0.2)
    model = regressor(categorical=["code"]).fit(frame[:2500], y[:2500])
    frame, y, is_common = frame[2500:], y[2500:], codes[2500:] < 10
    mean, std = model.predict(frame, return_std=True)
    assert rms((mean - y)[is_common]) < 0.4 and std[is_common].mean() < 0.7 * std[~is_common].mean()
    assert covered(model, frame, y).mean() > 0.9


def test_the_same_place_on_the_globe_has_the_same_answer():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 400), np.degrees(np.arcsin(rng.uniform(-1, 1, 400)))
    y = np.cos(np.radians(lon)) * np.cos(np.radians(lat)) + 0.05 * rng.normal(size=400)
    model = regressor().fit(pd.DataFrame({"lon": lon, "lat": lat}), y)
    one, other = (
        pd.DataFrame({"lon": each, "lat": [10, 20, 90]})
        for each in ([180, 330, 0], [-180, -30, 77])
    )
    assert_close(answers(model, one), answers(model, other), 1e-12)
    assert_close(model.predict(one), [-0.985, 0.814, 0.0], 0.06, 1.0)


def test_a_small_region_across_the_date_line_loses_nothing():
    (X, y, _), (X_new, _, truth) = wave(400), wave(500, seed=1)
    coords, new = (
        pd.DataFrame({"lon": (1e-3 * each[:, 0]) % 360 - 180, "lat": 1e-3 * each[:, 1] + 60})
        for each in (X, X_new)
    )
    on_globe, flat = regressor().fit(coords, y).predict(new), regressor().fit(X, y).predict(X_new)
    assert rms(on_globe - truth) < 1.05 * rms(flat - truth)


@pytest.mark.parametrize(("x_unit", "shift", "y_unit"), [(1e-60, 0, 1e60), (1e3, 1e9, -1e-60)])
def test_units_do_not_matter(x_unit, shift, y_unit):
    (X, y, _), X_new = wave(150), wave(50, seed=1)[0]
    mean, std = regressor().fit(X, y).predict(X_new, True)
    moved = (
        regressor()
        .fit(shift + X * [x_unit, 1], y_unit * (y + 5))
        .predict(shift + X_new * [x_unit, 1], True)
    )
    assert_close(moved[0] / y_unit - 5, mean, 1e-3, 1.0)
    assert_close(moved[1] / abs(y_unit), std, 0.05, std)


@pytest.mark.parametrize("fill", [-9999.0, 1e30])
def test_a_fill_value_in_a_column_hides_nothing(fill):
    (X, y, _), (X_new, _, truth) = wave(300), wave(300, seed=1)
    X[0, 0] = fill
    model = regressor().fit(X, y)
    assert rms(model.predict(X_new) - truth) < 0.1 and abs(model.predict([[-fill, 0.0]])[0]) < 3


@pytest.mark.parametrize("rows", [1, 2, 100, 600])
def test_a_constant_y_and_a_table_with_nothing_in_it(rows):
    X, y, _ = wave(rows)
    assert_close(regressor().fit(X, np.full(rows, 7.5)).predict(X + 1), np.full(rows, 7.5), 1e-9)
    mean, std = regressor().fit(np.ones((rows, 2)), y).predict([[1.0, 1.0]], return_std=True)
    assert mean[0] == pytest.approx(y.mean(), abs=0.02)
    assert rows < 100 or std[0] == pytest.approx(y.std(), rel=0.2)


def test_repeated_measurements_at_a_few_sites():
    rng = np.random.default_rng(0)
    X = np.repeat(np.arange(8.0), 100)[:, None]
    y = np.rint(rng.normal(X[:, 0] % 3, 1.0))
    mean, std = regressor().fit(X, y).predict(X[::100], return_std=True)
    assert rms(mean - np.arange(8) % 3) < 0.2 and np.abs(std - 1).max() < 0.25


def test_known_noise_and_weights_switch_a_row_off():
    X, y, truth = wave(200)
    is_spoilt = np.arange(200) % 4 == 0
    y = y + is_spoilt * np.random.default_rng(1).normal(0, 3, 200)
    for arguments in (
        {"noise_variance": 9.0 * is_spoilt},
        {"sample_weight": np.where(is_spoilt, 1e-3, 1)},
    ):
        mean, std = regressor().fit(X, y, **arguments).predict(X, return_std=True)
        assert rms(mean - truth) < 0.1 and np.median(std) < 0.2


@pytest.mark.parametrize(
    ("likelihood", "arguments", "message"),
    [
        ("auto", {"y": [1, None, 3]}, "y .*row 1"),
        ("auto", {"y": pl.Series([1, 2, None])}, "y .*row 2"),
        ("auto", {"y": ["1", "2", "many"]}, "y.* row 2"),
        ("auto", {"y": [1, 2]}, "X has 3 rows, and y has 2"),
        ("auto", {"exposure": [1, 1, 1]}, "exposure is for counts"),
        ("auto", {"sample_weight": [1, -1, 1]}, "sample_weight.* row 1"),
        ("normal", {}, "likelihood must be one of"),
        ("poisson", {"y": [1, -1, 3]}, "count.* row 1 has -1"),
        ("poisson", {"y": [1, 2, 2.5]}, "count.* row 2 has 2.5"),
        ("poisson", {"exposure": [1, 0, 1]}, "exposure is 0, but row 1"),
        ("poisson", {"exposure": [1, 1, -2]}, "exposure .* row 2"),
        ("poisson", {"noise_variance": 1.0}, "noise_variance is for real values"),
    ],
)
def test_a_bad_argument_is_named(likelihood, arguments, message):
    with pytest.raises(ValueError, match=message):
        regressor(likelihood).fit([[0], [1], [2]], **{"y": [1, 2, 3]} | arguments)


def test_the_bar_shows_and_ctrl_c_leaves_the_model_as_it_was(monkeypatch, capsys):
    X, y, _ = wave(160)
    model = regressor(verbose=True).fit(X, y)
    before = answers(model, X)
    assert "learning" in capsys.readouterr().err

    def interrupt(self, stage, *_, **__):
        if stage == "learning":
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :1], -y)
    np.testing.assert_array_equal(answers(model, X), before)


def test_pipelines_and_grid_search():
    X, y, _ = wave(55)
    pipeline = make_pipeline(StandardScaler(), regressor())
    search = GridSearchCV(pipeline, {"autogpregressor__likelihood": ["auto", "student"]}, cv=2).fit(
        X, y
    )
    assert search.best_estimator_.predict(X, return_std=True)[1].shape == (55,)
    logged = TransformedTargetRegressor(regressor(), func=np.log, inverse_func=np.exp)
    assert logged.fit(X, np.exp(y)).score(X, np.exp(y)) > 0.8


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: 1e90 * rng.standard_cauchy(n).clip(-1e6, 1e6),
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 0.02),
    "gappy": lambda rng, n: np.where(rng.random(n) < 0.7, np.nan, rng.random(n)),
    "text": lambda rng, n: rng.choice(np.array(["a", "b", "c", None]), n),
    "date": lambda rng, n: np.datetime64("2020-01-01T00") + rng.integers(20_000, size=n),
    "lon": lambda rng, n: rng.choice([-180.0, 0.0, 180.0, np.nan], n),
    "lat": lambda rng, n: rng.choice([-90.0, 0.0, 90.0], n),
}


@fewer_examples(1)
@given(
    seeds,
    st.sampled_from(KINDS),
    st.sampled_from([1, 2, 5, 30, 70]),
    st.sets(st.sampled_from(sorted(COLUMNS)), min_size=1),
)
def test_any_table_ends_in_finite_answers_or_a_clear_error(seed, name, rows, names):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({each: COLUMNS[each](rng, rows + 10) for each in sorted(names)})
    truth = rng.normal(size=rows)
    y = observed(name, truth, truth)
    if name in ("binary", "classes") and len(set(y)) == 1:
        with pytest.raises((ValueError, NuGPRError), match="one class"):
            estimator(name).fit(frame[:rows], y)
        return
    model = estimator(name).fit(frame[:rows], y)
    assert np.isfinite(answers(model, frame)).all() and model.summary()


def test_a_run_of_one_absurd_value_is_wild():
    X = np.arange(300)[:, None] / 50
    y = np.random.default_rng(0).normal(np.sin(X[:, 0]), 0.1)
    y[100:105] = -9999
    with pytest.warns(OutlierWarning):
        assert regressor().fit(X, y).outliers_.tolist() == [100, 101, 102, 103, 104]


def test_a_category_that_settles_y():
    prices = {"a": 1.0, "b": 5.0, "c": 2.0, "d": 9.0}
    kinds = pd.Series(np.random.default_rng(0).choice(list(prices), 200))
    model = regressor().fit(kinds.to_frame("kind"), kinds.map(prices))
    assert_close(model.predict(pd.DataFrame({"kind": list(prices)})), list(prices.values()), 1e-3)


@pytest.mark.parametrize("rows", [120, 300])
def test_one_row_with_hundreds_of_copies_leaves_the_error_bars_alone(rows):
    (X, y, _), (X_new, y_new, _) = wave(rows), wave(1000, seed=1)
    given = np.append(np.zeros(400, int), np.arange(rows))
    mean, std = regressor().fit(X[given], y[given]).predict(X_new, return_std=True)
    assert rms((y_new - mean) / std) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("spelling", [[1, 0], ["True", "FALSE"], [1.0, 0.0]])
def test_a_level_spelt_another_way(spelling):
    model, rows = fitted("auto"), NEW[:2]
    expected = answers(model, rows.assign(is_chain=[True, False]))
    assert_close(
        answers(model, rows.assign(is_chain=spelling, kind=rows["kind"].str.upper())),
        expected,
        1e-12,
    )
