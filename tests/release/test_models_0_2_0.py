"""Every kind of model that 0.2.0 saved or pickled opens whole, and answers as it did then."""

import json
import pickle
import pickletools

import numpy as np
import pytest

import nugpr_numba
from nugpr_numba import AutoGPClassifier, AutoGPRegressor, NuGPR
from tests.models import records
from tests.tolerances import assert_close

FOLDER = records.FOLDER / "0.2.0"

# The samples are listed, and not found, so that a lost one fails.
ENGINES = """dense iterative local quick refined paper trend trend-local weights outputs updated
    compiled-kernels periodic-kernel called-kernels"""
AUTOMATIC = """small plain gaussian globe student poisson negative_binomial binary classes learned
    averaged ramp averaged-ramp line-refined"""
BOTH_WAYS = [*ENGINES.split(), *(f"auto-{name}" for name in AUTOMATIC.split())]
WITH_CODE = ["own-kernel.pkl", "own-optimizer.pkl", "own-words.pkl"]
UNFITTED = ["unfitted", "unfitted-paper", "unfitted-regressor", "unfitted-classifier"]
FILES = [*(f"{name}.npz" for name in BOTH_WAYS), "command-values.nugpr", "command-classes.nugpr"]
FITTED = [*FILES, *(f"{name}.pkl" for name in BOTH_WAYS), *WITH_CODE]


def opened(name):
    path = FOLDER / name
    return pickle.loads(path.read_bytes()) if path.suffix == ".pkl" else nugpr_numba.load(path)


def record_of(name):
    return json.loads((FOLDER / name).with_suffix(".json").read_text())


def assert_holds(actual, released, where=""):
    """The two are equal, except that a dict at any depth may have gained keys."""
    if isinstance(released, dict):
        assert actual.keys() >= released.keys(), where
        for key, each in released.items():
            assert_holds(actual[key], each, f"{where}.{key}")
    elif isinstance(released, list) and any(isinstance(each, dict) for each in released):
        assert len(actual) == len(released), where
        for at, each in enumerate(released):
            assert_holds(actual[at], each, f"{where}[{at}]")
    else:
        np.testing.assert_equal(actual, released, where)


def assert_as_released(model, record):
    assert_holds(records.stored(model, record["attributes"]), record["stored"])
    computed = records.computed(model, record["queries"])
    for name, released in record["computed"].items():
        assert_close(computed[name], released, 1e-8)


@pytest.mark.parametrize("name", FITTED)
def test_a_sample_has_its_attributes_and_gives_its_answers(name):
    assert_as_released(opened(name), record_of(name))


@pytest.mark.parametrize("name", BOTH_WAYS)
def test_a_pickle_saved_today_loses_nothing(name, tmp_path):
    model = opened(f"{name}.pkl")
    model.save(tmp_path / "model")
    assert_as_released(type(model).load(tmp_path / "model"), record_of(name))


@pytest.mark.parametrize("name", [*FILES, *WITH_CODE])
def test_a_sample_pickled_today_loses_nothing_and_names_no_inner_module(name):
    packed = pickle.dumps(opened(name))
    texts = [text for _, text, _ in pickletools.genops(packed) if isinstance(text, str)]
    assert [text for text in texts if text.startswith("nugpr_numba.")] == []
    assert_as_released(pickle.loads(packed), record_of(name))


@pytest.mark.parametrize("name", UNFITTED)
def test_an_unfitted_pickle_keeps_its_settings(name):
    assert_holds(records.stored(opened(f"{name}.pkl"), []), record_of(name)["stored"])


@pytest.mark.parametrize("name", ["dense.pkl", "paper.npz", "trend-local.pkl", "outputs.npz"])
def test_a_sample_can_be_updated(name):
    model = opened(name)
    kernel, rows = model.kernel_, len(model.X_train_)
    model.update(records.as_queries(model, model.X_train_[:3] + 0.01), model.y_train_[:3])
    assert len(model.X_train_) == rows + 3
    assert model.kernel_ == kernel


@pytest.mark.parametrize("name", ["dense", "auto-gaussian", "auto-binary"])
def test_a_pickle_can_be_fitted_again_and_a_new_fit_has_the_released_attributes(name):
    model, record = opened(f"{name}.pkl"), record_of(name)
    X = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    y = X[:, 0] > 0 if name == "auto-binary" else np.sin(X[:, 0]) + 0.1 * np.cos(50 * X[:, 1])
    model.fit(records.as_queries(model, X), y)
    stored = records.stored(model, record["attributes"])
    for epoch in stored.get("history_", []):
        assert epoch.keys() >= record["stored"]["history_"][0].keys()
    assert records.computed(model, record["queries"]).keys() >= record["computed"].keys()


@pytest.mark.parametrize(
    ("name", "is_learned", "shares"),
    [
        ("plain", False, None),
        ("learned", True, None),
        ("averaged", True, [0.5, 0.5]),
        ("ramp", True, [0.0, 1.0]),
        ("averaged-ramp", True, [0.5, 1.0]),
    ],
)
def test_each_kind_of_mean_has_a_sample(name, is_learned, shares):
    with np.load(FOLDER / f"auto-{name}.npz") as arrays:
        # Only a learned model has a second kernel term.
        assert (len(arrays["log_variances"]) > 1) == is_learned
        assert records.plain(arrays.get("fallback_shares")) == shares


@pytest.mark.parametrize("name", ["auto-learned.pkl", "auto-averaged.npz", "auto-poisson.npz"])
def test_an_automatic_sample_still_draws_and_explains_itself(name):
    model, record = opened(name), record_of(name)
    X = records.as_queries(model, record["queries"])
    mean, std = model.predict(X, return_std=True)
    draws = model.sample_y(X, n_samples=400)
    # Five standard errors of the mean of the draws.
    assert_close(draws.mean(axis=1), mean, 5 / np.sqrt(400), std)
    assert all(column in model.summary() for column in model.columns_)


def test_each_class_is_still_the_same_kind_of_estimator():
    kinds = (NuGPR, AutoGPRegressor, AutoGPClassifier)
    types = [kind().__sklearn_tags__().estimator_type for kind in kinds]
    assert types == ["regressor", "regressor", "classifier"]


def test_results_that_were_pickled_on_their_own_still_open():
    value = pickle.loads(
        b"cnugpr_numba.training.likelihood\nLogLikelihood\n(F-1.5\nVexact\nI7\ntR."
    )
    assert (value, value.n_rows) == (-1.5, 7)
    report = pickle.loads(b"cnugpr_numba.posterior.interface\nRefinement\n(Vrefined\nI3\ntR.")
    assert (report.method, report.iterations) == ("refined", 3)
