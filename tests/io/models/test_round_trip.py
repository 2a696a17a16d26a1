"""A saved model comes back whole, from this version and from every earlier one."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from nugpr_numba import NuGPR
from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.io.models.archive import FORMAT_VERSION
from nugpr_numba.io.models.values import decode_kernel, encode_kernel
from tests.inputs.regimes import moments, sample
from tests.models import make
from tests.tolerances import assert_close

X, y, QUERIES = sample(90)
ALGEBRA = (
    2.0 * sk.Matern([2.0, 3.0], [(0.1, 9.0), (0.2, np.inf)], nu=np.inf)
    + sk.RationalQuadratic(alpha_bounds="fixed") * sk.DotProduct(0.5)
    + sk.WhiteKernel(0.1)
)
FITS = {
    "dense": lambda: NuGPR().fit(X, 273 + 50 * y, noise_variance=np.linspace(0, 9, len(X))),
    "local": lambda: NuGPR("matern12", dense_limit=0, posterior="local").fit(X, y),
    "refined": lambda: NuGPR("rbf", dense_limit=0, refinement_budget=np.inf).fit(
        X, np.column_stack([y, 1e3 * X[:, 0] + 300 * y])
    ),
    "exact": lambda: NuGPR(ALGEBRA, optimizer=None, dense_limit=0, posterior="exact").fit(X, y),
    "paper": lambda: NuGPR.paper(max_iter=5, n_clusters=3).fit(X, y, representatives="medoid"),
    "jitter": lambda: NuGPR(sk.RBF(), optimizer=None).fit(X, y),
    "one row": lambda: NuGPR().fit(X[:1], y[:1]),
}
QUESTIONS = (
    lambda model: model.predict(QUERIES, return_std=True),
    lambda model: model.predict(QUERIES, return_cov=True, include_noise=False)[1],
    lambda model: model.predict_gradient(QUERIES, return_std=True),
    lambda model: model.predict_loo(return_std=True),
    lambda model: model.sample_y(QUERIES, 2),
    lambda model: model.log_marginal_likelihood(),
)


@cache
def fitted(name):
    return FITS[name]()


@pytest.fixture
def reopen(tmp_path):
    def run(model):
        model.save(tmp_path / "model.npz")
        return NuGPR.load(tmp_path / "model.npz")

    return run


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_model_has_the_same_attributes(name, reopen):
    model = fitted(name)
    loaded = reopen(model)
    assert vars(loaded).keys() == vars(model).keys()
    for attribute in {*vars(model), "X_train_", "y_train_"} - {"_model"}:
        np.testing.assert_equal(getattr(loaded, attribute), getattr(model, attribute), attribute)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.ConstantColumnWarning")  # Of one row
def test_a_loaded_model_gives_the_same_answers(name, reopen):
    model = fitted(name)
    loaded = reopen(reopen(model))
    for ask in QUESTIONS:
        assert_close(ask(loaded), ask(model), 1e-12)
    clustered = (each.log_marginal_likelihood(covariance="clustered") for each in (loaded, model))
    assert_close(*clustered, 1e-4 if name == "jitter" else 1e-10)  # Its rows are in another order.


@pytest.mark.parametrize("name", ["dense", "local", "refined", "exact"])
def test_a_loaded_model_updates_as_the_original_does(name, reopen):
    model = FITS[name]().set_params(posterior="local", normalize_y=False)  # For the next fit only
    loaded = reopen(model)
    for each in (model, loaded):
        each.update(QUERIES[:9], model.y_train_[:9])
    assert (loaded.posterior, loaded.refinement_.method) == ("local", name)
    np.testing.assert_array_equal(moments(loaded, QUERIES), moments(model, QUERIES))


@pytest.mark.parametrize("name", ["dense", "local", "refined", "exact"])
def test_loading_and_predicting_solve_nothing(name, reopen, monkeypatch):
    model = fitted(name)
    for method in ("symmetric_product", "invert_cholesky_blocks"):
        monkeypatch.setattr(CpuBackend, method, lambda *_: pytest.fail("It was solved again."))
    with_std = name != "exact"  # Which is a solve for each point, loaded or not
    actual = reopen(model).predict(QUERIES, with_std)
    np.testing.assert_array_equal(actual, model.predict(QUERIES, with_std))


def test_column_names_are_still_checked(reopen):
    frame = pd.DataFrame(X, columns=["längd", "温度"])
    loaded = reopen(NuGPR("rbf", optimizer=None).fit(frame, y))
    assert list(loaded.feature_names_in_) == ["längd", "温度"]
    with pytest.raises(ValueError, match="same order"):
        loaded.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.RandomState])
def test_numpys_objects_as_parameters(source, reopen):
    odd = {"dtype": np.float32, "dense_limit": np.int64(5), "normalize_y": np.True_}
    model = NuGPR("rbf", optimizer=None, random_state=source(0), **odd).fit(X, y)
    loaded = reopen(model)
    assert (loaded.dtype, loaded.dense_limit, loaded.normalize_y) == ("float32", 5, True)
    assert type(loaded.random_state) is int
    assert clone(loaded).fit(X, y).score(X, y) > 0.9
    for each in (model, loaded):
        each.update(X[:5], y[:5])
    np.testing.assert_array_equal(moments(loaded, QUERIES), moments(model, QUERIES))


values = st.floats(1e-300, 1e300)
bounds = st.sampled_from(["fixed", (1e-5, 1e5), (1e-9, np.inf)])
lengths = values | st.lists(values, min_size=2, max_size=3)
kernels = st.recursive(
    st.one_of(
        st.builds(sk.ConstantKernel, values, bounds),
        st.builds(sk.WhiteKernel, values, bounds),
        st.builds(sk.DotProduct, values, bounds),
        st.builds(sk.RBF, lengths, bounds),
        st.builds(sk.Matern, lengths, bounds, st.sampled_from([0.5, 2.5, np.inf])),
        st.builds(sk.RationalQuadratic, values, values, bounds, bounds),
        st.builds(sk.ExpSineSquared, values, values, bounds, bounds),
    ),
    lambda parts: st.builds(sk.Sum, parts, parts) | st.builds(sk.Product, parts, parts),
    max_leaves=6,
)


@given(kernels)
def test_a_kernel_survives_strict_json_to_the_bit(kernel):
    assert decode_kernel(json.loads(json.dumps(encode_kernel(kernel), allow_nan=False))) == kernel


@pytest.mark.parametrize("kind", ["dense", "local", "iterative"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_sample_of_each_format_still_predicts_the_same(version, kind):
    path = make.FOLDER / f"v{version}-{kind}.npz"
    expected = json.loads(path.with_suffix(".json").read_text())
    actual = make.answers(NuGPR.load(path), np.array(expected["X"]))
    for name, values in expected.items():
        assert_close(actual[name], values, 1e-8)


def fields(path):
    """As NumPy alone reads them."""
    with np.load(path, allow_pickle=False) as archive:
        header = json.loads(archive["nugpr_numba"].tobytes())
        nested = (header["parameters"], header["posterior"], header["refinement"])
        return {*archive, *header, *(name for record in nested for name in record)}


@pytest.mark.parametrize("kind", ["dense", "local", "iterative", "kriged"])
def test_the_fields_are_those_of_the_sample_and_of_the_docs(kind, tmp_path):
    getattr(make, kind)().save(tmp_path / "new.npz")
    written = fields(tmp_path / "new.npz")
    assert written == fields(make.FOLDER / f"v{FORMAT_VERSION}-{kind}.npz")
    page = (Path(__file__).parents[3] / "docs/file-format.md").read_text()
    assert [name for name in written if f"`{name}`" not in page] == []
