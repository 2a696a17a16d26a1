"""`AutoGPClassifier`: its labels and its probabilities."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

from tests.auto.tables import classifier, fitted, observed, rms, shops, wave

NEW, NEW_Y, NEW_TRUTH = shops(2000, seed=1)


def test_the_probabilities_of_two_classes_are_near_the_true_ones():
    model = fitted("binary")
    assert model.classes_.tolist() == [False, True]
    assert rms(model.predict_proba(NEW)[:, 1] - expit(2 * NEW_TRUTH - 1)) < 0.12


def test_the_probabilities_of_many_classes_are_calibrated():
    model, labels = fitted("classes"), observed("classes", NEW_Y, NEW_TRUTH)
    chances, is_right = model.predict_proba(NEW), model.predict(NEW) == labels
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert is_right.mean() > 0.8 and chances.max(axis=1).mean() == pytest.approx(
        is_right.mean(), abs=0.05
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda marks: np.where(marks, "yes", "no"),
        lambda marks: np.where(marks, 7.0, -2.0).tolist(),
        lambda marks: pd.Series(marks).astype("boolean"),
        lambda marks: pd.Series(np.where(marks, "yes", "no")).astype("category"),
        lambda marks: pl.Series(np.where(marks, "yes", "no")),
        lambda marks: np.datetime64("2020-01-01") + marks.astype(int),
    ],
)
def test_labels_of_any_kind(make, tmp_path):
    X, y, _ = wave(50)
    model, labels = classifier().fit(X, make(y > 0)), np.asarray(make(y > 0))
    np.testing.assert_array_equal(
        model.predict_proba(X), classifier().fit(X, y > 0).predict_proba(X)
    )
    model.save(tmp_path / "model")
    assert (type(model).load(tmp_path / "model").predict(X) == labels).mean() > 0.7


def test_a_class_of_one_percent_and_a_class_of_one_row():
    rng, (X, _, _) = np.random.default_rng(0), wave(800)
    labels = np.where(rng.random(800) < 0.01, "rare", np.where(X[:, 0] > 0, "east", "west"))
    labels[5] = "once"
    model = classifier().fit(X, labels)
    chances = dict(zip(model.classes_, model.predict_proba(wave(2000, seed=1)[0]).T, strict=True))
    assert 0.003 < chances["rare"].mean() < 0.03 and 0 < chances["once"].mean() < 0.01
    assert (model.predict(X) == labels).mean() > 0.96


def test_a_few_cells_of_categories_give_their_frequencies():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.choice(["x", "y"], 1000), "b": rng.choice(["u", "v"], 1000)})
    chance = np.where((frame["a"] == "x") == (frame["b"] == "u"), 0.9, 0.2)
    model = classifier().fit(frame, rng.random(1000) < chance)
    assert rms(model.predict_proba(frame)[:, 1] - chance) < 0.06


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a"] * 300, "only one class, 'a'"),
        (["a", "b", None] * 100, "empty cell.* row 2"),
        (["a", "b", np.nan] * 100, "empty cell.* row 2"),
        (np.linspace(0, 1, 300), "continuous"),
        ([f"id{row}" for row in range(300)], "300 classes"),
        (["a", 1] * 150, "mixes labels"),
    ],
)
def test_labels_that_cannot_be_learned(labels, message):
    with pytest.raises(ValueError, match=message):
        classifier().fit(wave(300)[0], labels)
