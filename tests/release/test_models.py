"""Models that a release saved or pickled open whole, and give the answers they gave then."""

import json
import pickle

import numpy as np
import pytest

from nugpr_numba import ModelFileError, NuGPR
from tests.models import records
from tests.tolerances import assert_close

SAMPLES = sorted(
    path
    for path in records.FOLDER.iterdir()
    if path.suffix in (".npz", ".pkl") and path.with_suffix(".json").exists()
)


def opened(path):
    return NuGPR.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_a_sample_gives_its_recorded_answers(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    actual = records.answers(opened(path), np.array(expected["X"]))
    for name, values in expected.items():
        assert_close(actual[name], values, 1e-8)


@pytest.mark.parametrize("kind", ["dense", "refined", "paper"])
def test_a_released_pickle_is_as_whole_as_the_file_of_the_same_model(kind):
    pickled, saved = (opened(records.FOLDER / f"v1-{kind}{suffix}") for suffix in (".pkl", ".npz"))
    assert vars(pickled).keys() == vars(saved).keys()
    for attribute in {*vars(saved), "X_train_", "y_train_"} - {"_model"}:
        np.testing.assert_equal(getattr(pickled, attribute), getattr(saved, attribute), attribute)


def test_a_released_pickle_can_be_updated_and_saved(tmp_path):
    model = opened(records.FOLDER / "v1-refined.pkl")
    model.update(model.X_train_[:5] + 0.1, model.y_train_[:5]).save(tmp_path / "model.npz")
    assert len(NuGPR.load(tmp_path / "model.npz").X_train_) == 225


def test_a_released_pickle_that_was_never_fitted_keeps_its_settings():
    model = opened(records.FOLDER / "v1-unfitted.pkl")
    assert model.get_params() == NuGPR.paper(max_iter=7).get_params()


@pytest.mark.parametrize("kind", ["dense", "refined", "paper", "iterative"])
def test_a_new_pickle_names_no_inner_module(kind):
    model = opened(records.FOLDER / f"v1-{kind}.pkl").set_params(n_clusters="not yet checked")
    packed = pickle.dumps(model)
    assert b"nugpr_numba." not in packed
    twin, X = pickle.loads(packed), 0.9 * model.X_train_[:4]
    assert twin.get_params() == model.get_params()
    assert records.answers(twin, X) == records.answers(model, X)


def test_a_pickle_of_a_newer_format_says_so():
    state = opened(records.FOLDER / "v1-dense.npz").__getstate__()
    state["_saved"][0]["format_version"] += 1
    with pytest.raises(ModelFileError, match="newer version"):
        NuGPR().__setstate__(state)
