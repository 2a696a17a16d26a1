"""A model of release 0.2.0 says what it cannot do. `tests/release` holds it to its answers."""

import pickle

import pytest

import nugpr_numba
from tests.models.records import FOLDER


def test_it_has_no_bounds_and_no_leave_one_out():
    path = FOLDER / "0.2.0" / "auto-learned.npz"
    for model in (nugpr_numba.load(path), pickle.loads(path.with_suffix(".pkl").read_bytes())):
        assert model.bounds_ == (None, None) and model.get_params()["transform"] == "auto"
        with pytest.raises(ValueError, match="Fit it again"):
            model.predict_loo()
