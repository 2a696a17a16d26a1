"""Bad arguments get an error that names the argument and the cause, before any work is done."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.gaussian_process import kernels as sk

from nugpr_numba import NuGPR, UnsupportedKernelError
from nugpr_numba.gp.model import Model
from tests.inputs.regimes import sample

X, y, _ = sample(12)
ONES = np.ones(12)


def spoiled(array, where, value):
    array = array.astype(object if isinstance(value, str | None) else float)
    array[where] = value
    return array


BAD_ARGUMENTS = [
    ({"X": spoiled(X, (3, 1), np.nan)}, r"X contains NaN.*row 3 of column 1.*1 of 12 rows"),
    ({"X": spoiled(X, slice(4, 6), -np.inf)}, r"X contains infinity.*row 4.*2 of 12 rows"),
    ({"X": spoiled(X, (3, 1), 1e200)}, r"X holds 1e\+200 in row 3 of column 1.*Rescale"),
    ({"X": spoiled(X, (3, 1), "n/a")}, r"X holds text: 'n/a' in row 3 of column 1"),
    ({"X": pd.DataFrame({"a": y, "sea": "NEAR BAY"})}, r"X holds text: 'NEAR BAY'.*column 'sea'"),
    ({"X": pl.DataFrame({"a": y, "sea": ["BAY"] * 12})}, r"X holds text: 'BAY'.*column 'sea'"),
    ({"X": pd.DataFrame({"a": pd.array([*range(11), None], "Int64")})}, r"X contains NaN.*row 11"),
    ({"X": pl.DataFrame({"a": [*range(11), None]})}, r"X contains NaN.*row 11"),
    ({"X": np.ma.masked_greater(X, 0)}, r"X has masked values"),
    ({"X": X[:, 0]}, r"(?s)X: Expected 2D array.*reshape"),
    ({"X": X[None]}, r"X: .*dim 3"),
    ({"X": X[:0], "y": y[:0]}, r"X: .*0 sample"),
    ({"X": X + 1j}, r"X: Complex"),
    ({"X": [[1.0, 2.0], [3.0]]}, r"X: .*inhomogeneous"),
    ({"y": None}, r"y is None"),
    ({"y": spoiled(y, 2, None)}, r"y contains NaN.*row 2"),
    ({"y": spoiled(y, 2, np.inf)}, r"y contains infinity.*row 2"),
    ({"y": ["cat", "dog"] * 6}, r"y holds text: 'cat' in row 0\."),
    ({"y": [10**400] * 12}, r"y: .*too large"),
    ({"y": y[1:]}, r"X has 12 rows, and y has 11"),
    ({"noise_variance": spoiled(ONES, 5, np.nan)}, r"noise_variance contains NaN.*row 5"),
    ({"noise_variance": np.inf}, r"noise_variance contains infinity"),
    ({"noise_variance": spoiled(ONES, 5, -2.0)}, r"noise_variance is negative: -2 in row 5"),
    ({"noise_variance": ONES[1:]}, r"X has 12 rows, and noise_variance has 11"),
    ({"noise_variance": np.eye(12)}, r"noise_variance must have one value a row"),
    ({"sample_weight": spoiled(ONES, 5, -2.0)}, r"sample_weight is negative: -2 in row 5"),
    ({"sample_weight": spoiled(ONES, 5, np.nan)}, r"sample_weight contains NaN.*row 5"),
    ({"sample_weight": 0 * ONES}, r"sample_weight is zero in every row"),
    ({"sample_weight": ONES[1:]}, r"X has 12 rows, and sample_weight has 11"),
    ({"sample_weight": np.eye(12)}, r"sample_weight must have one value a row"),
    ({"clusters": ONES[1:]}, r"X has 12 rows, and clusters has 11"),
    ({"clusters": 3}, r"clusters must hold one label a row"),
    ({"clusters": spoiled(ONES, 5, np.nan)}, r"clusters has a missing label in row 5"),
    ({"clusters": ["a", None] * 6}, r"clusters has a missing label in row 1"),
    ({"clusters": pd.array(["a", None] * 6, "string")}, r"clusters has a missing label"),
    ({"representatives": "mean"}, r"representatives must be one of 'centroid', 'medoid'"),
    ({"representatives": X[:3], "clusters": ONES}, r"representatives must have shape \(1, 2\)"),
    ({"representatives": [[np.nan, 0.0]]}, r"representatives contains NaN"),
]
BAD_SETTINGS = {
    "kernel": ["linear", sk.RBF, sk.CompoundKernel([sk.RBF()])],
    "optimizer": ["adam", 3],
    "trend": ["cubic", 1, True],
    "alpha": [-1.0, np.nan, np.inf, "small", np.ones((12, 2)), [], [[1.0], [1.0, 2.0]], True],
    "n_restarts_optimizer": [-1, 1.5, None],
    "copy_X_train": ["no", None],
    "n_targets": [0, "two"],
    "max_iter": [0, 2.5, True],
    "cluster_size": [0, "auto"],
    "n_clusters": [-1],
    "posterior": ["dense", None],
    "dense_limit": [-1, None],
    "refinement_budget": [-1.0, np.nan, "much"],
    "normalize_y": ["no", None],
    "device": ["gpu", 0],
    "dtype": ["float16", np.int32],
    "n_jobs": [0, 1.5, True],
    "random_state": [-1, 0.5, "seed"],
    "verbose": ["yes"],
}


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Model, "learn", lambda *_: pytest.fail("The fit was started."))


@pytest.fixture(scope="module")
def fitted():
    return NuGPR(sk.RBF() + sk.WhiteKernel(), optimizer=None).fit(X, y)


@pytest.mark.parametrize("make", [NuGPR, NuGPR.paper])
@pytest.mark.parametrize(("arguments", "message"), BAD_ARGUMENTS)
def test_a_bad_argument_of_fit(make, arguments, message, no_work):
    with pytest.raises(ValueError, match=message):
        make().fit(**{"X": X, "y": y} | arguments)


def test_sparse_input(no_work):
    with pytest.raises(TypeError, match=r"X: .*toarray"):
        NuGPR().fit(sparse.csr_array(X), y)


def test_known_noise_out_of_all_proportion(no_work):
    with pytest.raises(ValueError, match=r"noise_variance reaches 1,.*units of y, squared"):
        NuGPR().fit(X, 1e-200 * y, noise_variance=1.0)


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in BAD_SETTINGS.items() for value in values]
)
def test_an_impossible_setting(name, value, no_work):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        NuGPR(**{name: value}).fit(X, y)


class Homemade(sk.RBF):
    """Its formula could be anything."""


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (sk.RBF() ** 2, "Exponentiation"),
        (sk.WhiteKernel() + 2.0 * sk.PairwiseKernel(), "PairwiseKernel"),
        (sk.Matern(nu=0.7), "Matern with nu=0.7"),
        (Homemade(), "Homemade"),
    ],
)
@pytest.mark.parametrize(
    "settings", [{"dense_limit": 11}, {"optimizer": "algorithm1"}, {"n_clusters": 2}], ids=str
)
def test_a_kernel_that_must_be_compiled_is_named_beside_those_that_can(kernel, name, settings):
    with pytest.raises(UnsupportedKernelError, match=f"{name}, .*RBF, Matern, RationalQuadratic"):
        NuGPR(kernel, **settings).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": ONES[1:]}, r"X has 12 rows, and alpha has 11"),
        ({"n_targets": 2}, r"y has 1 outputs, and n_targets is 2"),
        ({"optimizer": "algorithm1", "n_restarts_optimizer": 1}, r"n_restarts_optimizer must be 0"),
        ({"kernel": sk.RBF(1.0, (1e-3, np.inf)), "n_restarts_optimizer": 1}, r"n_restarts.*finite"),
        ({"optimizer": lambda *_, bounds: None}, r"optimizer must return a finite theta"),
        ({"optimizer": lambda *_, bounds: ([0.0], 0.0)}, r"optimizer must return.*shape \(4,\)"),
    ],
)
def test_a_setting_that_does_not_suit_the_rest(settings, message):
    with pytest.raises(ValueError, match=message):
        NuGPR(**settings).fit(X, y)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (sk.RBF([1.0, 1.0, 1.0]), r"length_scale of RBF has 3 values, and X has 2 columns"),
        (sk.RBF(-1.0), r"length_scale must be positive"),
        (sk.RBF(1.0, (2.0, 0.5)), r"bounds of .*length_scale"),
    ],
)
def test_a_kernel_with_impossible_values(kernel, message):
    with pytest.raises(ValueError, match=message):
        NuGPR(kernel).fit(X, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict(X[:, :1]), r"X has 1 features.*expecting 2"),
        (lambda model: model.predict(X[:0]), r"X: .*0 sample"),
        (lambda model: model.predict([[0.0, np.nan]]), r"X contains NaN"),
        (lambda model: model.predict(X, True, True), r"one of return_std and return_cov"),
        (lambda model: model.sample_y(X, 0), r"n_samples must be"),
        (lambda model: model.predict_interval(X, 95), r"coverage must be"),
        (lambda model: model.predict_interval(X, np.nan), r"coverage must be"),
        (lambda model: model.predict_interval(X, [0.5]), r"coverage must be"),
        (lambda model: model.predict_quantiles(X, [0.5, 1.0]), r"quantiles must be"),
        (lambda model: model.predict_quantiles(X, [[0.5]]), r"quantiles must be"),
        (lambda model: model.predict_quantiles(X, []), r"quantiles: .*0 sample"),
        (lambda model: model.predict_quantiles(X, ["median"]), r"quantiles holds text"),
        (lambda model: model.update(X, y, sample_weight=-1.0), r"sample_weight is negative"),
        (lambda model: model.update(X, X), r"y has 2 outputs, and the model 1"),
        (lambda model: model.update(X, y, -1.0), r"noise_variance is negative"),
        (lambda model: model.log_marginal_likelihood([0.0]), r"theta must have shape \(2,\)"),
        (lambda model: model.log_marginal_likelihood([5e3, 0.0]), r"theta holds the logs"),
    ],
)
def test_a_bad_argument_of_a_fitted_model(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted)
