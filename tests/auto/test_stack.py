"""The stack is stable, has no cliff, does no harm, and explains itself."""

import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

from nugpr_numba import NuGPR
from nugpr_numba.auto.weights import LogScore, SquaredError, stack
from tests.auto.tables import (
    answers,
    covered,
    estimator,
    fitted,
    observed,
    regressor,
    rms,
    shops,
    warped_regressor,
    wave,
)
from tests.auto.tunings import tuned
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close


def skewed(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack(
        [rng.normal(size=(rows, 2)), rng.lognormal(size=rows), rng.poisson(2, rows)]
    )
    truth = np.sin(2 * X[:, 0]) + 0.3 * X[:, 1] * np.log(X[:, 2])
    return X, np.exp(rng.normal(truth, 0.2) / 2), truth


@pytest.mark.parametrize("name", ["auto", "student", "negative_binomial", "binary", "classes"])
def test_neither_the_seed_nor_the_order_of_rows_or_columns_matters(name):
    (X, y, truth), X_new = skewed(150), skewed(30, seed=1)[0]
    X_new[:5, :2] = np.nan
    y, rows, columns = (
        observed(name, y, truth),
        np.random.default_rng(0).permutation(150),
        [2, 0, 3, 1],
    )
    expected = answers(estimator(name).fit(X, y), X_new)
    np.testing.assert_array_equal(
        answers(estimator(name, random_state=7).fit(X[rows], y[rows]), X_new), expected
    )
    assert_close(answers(estimator(name).fit(X[:, columns], y), X_new[:, columns]), expected, 1e-6)


@pytest.mark.parametrize("rows", [150, 200, 300, 500, 700])
def test_one_more_row_moves_it_little_where_the_method_changes(rows):
    (X, y, _), X_new = skewed(rows + 1), skewed(300, seed=1)[0]
    sizes = {
        "exact_block_rows": 200,
        "first_warped_rows": (300, 500),
        "last_exact_rows": (500, 700),
    }
    before, after = (tuned(regressor(), **sizes).fit(X[:n], y[:n]) for n in (rows, rows + 1))
    mean, std = before.predict(X_new, return_std=True)
    # The warped GP draws other rows to hold aside, and other batches.
    assert rms((after.predict(X_new) - mean) / std) < (0.12 if rows <= 300 else 0.4)


def awkward(kind, rows, rng):
    X = rng.uniform(-3, 3, (rows, {"useless": 20, "noise": 4}.get(kind, 2)))
    smooth, noise = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]), rng.normal(size=rows)
    special = {"noise": noise, "noiseless": smooth, "cliff": (X.sum(axis=1) > 0) + 0.02 * noise}
    return X, special.get(kind, smooth + 0.1 * noise)


@pytest.mark.parametrize(
    ("rows", "make"), [(10, regressor), (70, regressor), (300, regressor), (1200, warped_regressor)]
)
def test_it_does_no_harm_on_what_the_engines_own_gp_is_made_for(rows, make):
    ratios = {}
    for kind in ("wave", "useless", "repeated", "noise", "noiseless", "cliff"):
        rng = np.random.default_rng(rows)
        (X, y), (X_new, y_new) = awkward(kind, rows, rng), awkward(kind, 2000, rng)
        if kind == "repeated":
            X, y = np.repeat(X, 3, axis=0), np.repeat(y, 3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            engine, model = NuGPR(n_jobs=1).fit(X, y), make().fit(X, y)
        # Errors under a thousandth of y's spread are all as good as none.
        ours, its = (np.hypot(rms(each.predict(X_new) - y_new), 1e-3) for each in (model, engine))
        ratios[kind] = ours / its
        assert not len(model.outliers_), kind
        assert covered(model, X_new, y_new).mean() > (0.75 if rows == 10 else 0.85), kind
    assert max(ratios.values()) < 1.25 and np.mean(np.log(list(ratios.values()))) < 0.08, ratios


def test_a_thousand_rows_load_no_compiler(tmp_path):
    code = f"""
import sys, numpy as np, nugpr_numba
X = np.random.default_rng(0).random((1000, 2))
y = np.exp(np.sin(5 * X[:, 0]) + np.cos(1e4 * X[:, 1]) / 5)
nugpr_numba.AutoGPRegressor().fit(X, y).save({str(tmp_path / "model")!r})
model = nugpr_numba.load({str(tmp_path / "model")!r})
model.predict_interval(np.tile(X, (3, 1))), model.sample_y(X), model.summary(), model.predict_loo()
nugpr_numba.AutoGPClassifier().fit(X, y > 1).predict_proba(X)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert (tmp_path / "model").stat().st_size < 3e5  # One dense factor would take 4e6.


@fewer_examples(3)
@given(seeds)
def test_the_gradients_of_the_weights(seed):
    rng = np.random.default_rng(seed)
    values, (y, counts), logs = rng.normal(size=(3, 20)), rng.random((2, 20)), rng.normal(size=3)
    weights, rows = np.exp(logs) / np.exp(logs).sum(), np.arange(20)
    for rule in (SquaredError(y, counts), LogScore(counts)):
        ends = [
            [rule.loss(weights * np.exp(s * e), values, rows)[0] for e in np.eye(3)]
            for s in (1e-6, -1e-6)
        ]
        assert_close(rule.loss(weights, values, rows)[1], np.subtract(*ends) / 2e-6, 1e-6)


@pytest.mark.parametrize(("rows", "expected"), [(4000, [0.82, 0.18, 0.0]), (2, [0.33, 0.33, 0.33])])
def test_many_rows_give_the_best_weights_and_few_give_equal_ones(rows, expected):
    errors = np.random.default_rng(0).normal(size=(3, rows)) * [[1], [2], [30 if rows > 2 else 2]]
    rule, everyone = SquaredError(np.zeros(rows), np.ones(rows)), np.arange(rows)
    assert_close(
        stack(rule, [everyone], [errors], np.ones(3)), expected, 0.03 if rows > 2 else 0.2, 1.0
    )


@pytest.mark.parametrize(("rows", "make"), [(400, regressor), (2500, warped_regressor)])
def test_leave_one_out_is_in_the_users_order_and_foretells_the_error(rows, make):
    (X, y, _), (X_new, y_new, _) = wave(rows), wave(3000, seed=1)
    X, y = np.vstack([X, X[:3]]), np.append(y, y[:3])
    is_used = np.arange(len(y)) != 5
    model = make().fit(X, y, sample_weight=is_used)
    mean, std = model.predict_loo(return_std=True)
    error, y = rms(model.predict(X_new) - y_new), y[is_used]
    np.testing.assert_array_equal(mean[-3:], mean[:3])
    assert rms(mean - y) == pytest.approx(error, rel=0.08) and rms(mean - y) > rms(
        model.predict(X[is_used]) - y
    )
    assert rms((mean - y) / std) == pytest.approx(1, abs=0.1)
    assert f"RMSE {rms(mean - y):.4g}." in model.summary()


def test_leave_one_out_of_classes():
    _, y, truth = shops(600)
    model, labels = fitted("classes"), observed("classes", y, truth)
    right = np.mean(model.classes_[model.predict_loo().argmax(axis=1)] == labels)
    assert 0.8 < right < 0.97 and f"right on {right:.1%}" in model.summary()


def test_the_summary_tells_an_own_effect_from_an_interaction():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (500, 4)), columns=["own", "a", "b", "idle"])
    y = rng.normal(3**0.5 * frame["own"] + 3 * frame["a"] * frame["b"], 0.5)  # Variances 1, 1, 0.25
    model = regressor().fit(frame, y)
    own = {
        name: float(each) for name, each in re.findall(r"^(\w+) +([\d.]+)%", model.summary(), re.M)
    }
    assert own["own"] == pytest.approx(44, abs=7) and max(own["a"], own["b"], own["idle"]) < 7
    assert_close(model.feature_importances_, [1 / 3, 1 / 3, 1 / 3, 0], 0.1, 1.0)


def test_the_summary_names_the_members_their_scales_and_the_bounds():
    text = regressor().fit(skewed(200)[0], pd.Series(skewed(200)[1], name="dose")).summary()
    assert "on the logarithm of dose" in text and "No answer is below 0." in text
    assert sum(map(int, re.findall(r"^ +(\d+)%  ", text, re.M))) == pytest.approx(100, abs=2)
