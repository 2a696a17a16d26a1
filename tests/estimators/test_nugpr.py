"""`NuGPR` as a scikit-learn estimator."""

import doctest

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from nugpr_numba import NuGPR
from tests.inputs.regimes import assert_same, moments, sample
from tests.tolerances import assert_close


# Many of the checks fit random labels. The paper's 50 epochs would only take longer.
@pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")
@parametrize_with_checks([NuGPR(), NuGPR.paper(max_iter=3)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")
def test_scikit_learns_check_of_column_names():
    check_dataframe_column_names_consistency("NuGPR", NuGPR("rbf", optimizer=None))


def test_the_example_in_the_docstring():
    (example,) = doctest.DocTestFinder(recurse=False).find(NuGPR, globs={"np": np, "NuGPR": NuGPR})
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("model", [NuGPR(), NuGPR(normalize_y=False), NuGPR.paper(max_iter=20)])
def test_the_learned_kernel_is_the_same_gp_in_scikit_learn(model):
    X, y, queries = sample(80)
    model.fit(X, y + 0.5)
    twin = GaussianProcessRegressor(
        model.kernel_, alpha=0.0, optimizer=None, normalize_y=model.normalize_y
    )
    assert_same(moments(model, queries), moments(twin.fit(X, y + 0.5), queries), 1e-8)
    assert_close(*(each.predict(queries, return_cov=True)[1] for each in (model, twin)), 1e-8)


def test_include_noise_adds_the_noise_variance_in_the_units_of_y():
    X, y, queries = sample(80)
    model = NuGPR().fit(X, 50 * y)
    assert model.noise_variance_ == pytest.approx(25.0, rel=0.4)
    observed, latent = (model.predict(queries, True, include_noise=on)[1] for on in (True, False))
    np.testing.assert_allclose(observed**2 - latent**2, model.noise_variance_)
    covariance = model.predict(queries, return_cov=True, include_noise=False)[1]
    np.testing.assert_allclose(covariance.diagonal(), latent**2, rtol=1e-6)


def test_a_kernel_object_is_honoured_and_left_alone():
    X, y, _ = sample(80)
    kernel = ConstantKernel(3.0, "fixed") * Matern([1.0, 1.0], nu=2.5) + WhiteKernel(0.5)
    before = clone(kernel)
    learned = NuGPR(kernel).fit(X, y).kernel_
    assert kernel == before
    assert (learned.k1.k1.constant_value, learned.k1.k2.nu) == (3.0, 2.5)
    assert learned.k2.noise_level < 0.05
    assert NuGPR(kernel, optimizer=None).fit(X, y).kernel_ == before


def test_a_noise_term_is_added_only_if_it_can_be_learned():
    X, y, _ = sample(80)
    assert NuGPR(RBF()).fit(X, y).noise_variance_ == pytest.approx(0.01, rel=0.4)
    assert NuGPR(RBF(), optimizer=None).fit(X, y).kernel_ == RBF()


def test_paper_is_an_ordinary_estimator():
    parameters = clone(NuGPR.paper(max_iter=7)).get_params()
    expected = {"optimizer": "algorithm1", "max_iter": 7, "n_clusters": 10, "normalize_y": False}
    assert expected.items() <= parameters.items()
    assert NuGPR.paper(cluster_size=100).n_clusters is None


def test_new_parameters_wait_for_the_next_fit():
    X, y, queries = sample(50)
    model = NuGPR("rbf").fit(X, y)
    expected = moments(clone(model).fit(X, y).update(X[:3], y[:3]), queries)
    model.set_params(kernel="matern12", normalize_y=False, dense_limit=0)
    np.testing.assert_array_equal(moments(model.update(X[:3], y[:3]), queries), expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.predict_gradient([[0.0]]),
        lambda model: model.sample_y([[0.0]]),
        lambda model: model.update([[0.0]], [0.0]),
        lambda model: model.predict_loo(),
        lambda model: model.log_marginal_likelihood(),
        lambda model: model.save(""),
        lambda model: model.X_train_,
    ],
)
def test_an_unfitted_model_says_so(call):
    with pytest.raises(NotFittedError):
        call(NuGPR())
