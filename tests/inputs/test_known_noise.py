"""A known noise variance for each row, spread over six decades."""

import numpy as np
import pytest
import sklearn
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nugpr_numba import NuGPR
from tests import reference
from tests.inputs.regimes import (
    ALL,
    LARGE,
    PAPER,
    SMALL,
    across,
    assert_same,
    dense_moments,
    moments,
    rms,
    sample,
    truth,
)
from tests.tolerances import assert_close

KERNEL = ConstantKernel(2.0) * RBF(1.5) + WhiteKernel(1e-3)


def noisy(rows, shared_std=0.0):
    X, _, queries = sample(rows)
    rng = np.random.default_rng(1)
    known = 10.0 ** rng.uniform(-5, 1, rows)
    return X, truth(X) + np.sqrt(known + shared_std**2) * rng.standard_normal(rows), known, queries


@across(*ALL)
def test_the_posterior_is_the_dense_one(regime):
    X, y, known, queries = noisy(regime.rows, 0.5 if regime.is_paper else 0.0)
    model = regime.fit(X, y, noise_variance=known)
    actual, expected = moments(model, queries), dense_moments(model, X, y, queries, known)
    if model.refinement_.method in ("dense", "exact"):
        assert_same(actual, expected, 1e-6)
    else:
        assert_close(actual, expected, 0.1, expected[1])


@across(SMALL, LARGE)
def test_only_the_rest_of_the_noise_is_learned(regime):
    X, y, known, queries = noisy(regime.rows, 0.1)
    model = regime.fit(X, y, noise_variance=known)
    assert 0.005 < model.noise_variance_ < 0.02
    errors = [rms(each.predict(queries) - truth(queries)) for each in (model, regime.fit(X, y))]
    assert errors[0] < errors[1] / 2


def test_lbfgs_ends_at_the_optimum_of_the_dense_likelihood():
    X, y, known, _ = noisy(100, 0.1)
    model = NuGPR(KERNEL, normalize_y=False).fit(X, y, noise_variance=known)

    def loss(theta):
        return reference.gaussian_loss(KERNEL.clone_with_theta(theta)(X) + np.diag(known), y)

    theta = model.kernel_.theta
    assert model.log_marginal_likelihood() == pytest.approx(-loss(theta), rel=1e-8)
    assert all(loss(theta + step) > loss(theta) for step in [*0.1 * np.eye(3), *-0.1 * np.eye(3)])


def test_algorithm_1_starts_at_the_dense_loss_and_ends_near_the_optimum():
    X, y, known, _ = noisy(100, 0.5)
    arguments = {"clusters": np.zeros(100), "noise_variance": known}
    model = NuGPR.paper(max_iter=100).fit(X, y, **arguments)
    first = reference.gaussian_loss(model.kernel(X) + np.diag(known), y) / len(y)
    assert model.history_[0]["loss"] == pytest.approx(first, rel=1e-4)
    best = NuGPR.paper(optimizer="lbfgs").fit(X, y, **arguments)
    assert model.noise_variance_ == pytest.approx(best.noise_variance_, rel=0.25)
    assert model.log_marginal_likelihood() > best.log_marginal_likelihood() - 1.0


def test_it_is_in_the_units_of_y_squared():
    X, y, known, queries = noisy(100, 0.1)
    expected = moments(NuGPR().fit(X, y, noise_variance=known), queries)
    actual = moments(NuGPR().fit(X, 1e4 * y, noise_variance=1e8 * known), queries)
    assert_same(actual / 1e4, expected, 1e-5)


def test_one_number_serves_every_row():
    X, y, queries = sample(50)
    model = NuGPR(KERNEL, optimizer=None).fit(X, y, noise_variance=0.3)
    assert_same(moments(model, queries), dense_moments(model, X, y, queries, 0.3), 1e-9)


@pytest.mark.parametrize("dense_limit", [100, 0])
def test_update_takes_the_noise_of_its_rows(dense_limit):
    X, y, known, queries = noisy(80)
    model = NuGPR(KERNEL, optimizer=None, dense_limit=dense_limit, posterior="exact")
    model.fit(X[:50], y[:50], noise_variance=known[:50]).update(X[50:], y[50:], known[50:])
    assert_same(moments(model, queries), dense_moments(model, X, y, queries, known), 1e-6)


@pytest.mark.parametrize("is_routed", [False, True])
def test_cross_validation_splits_it_with_the_rows(is_routed):
    X, y, known, _ = noisy(90)
    folds, model = KFold(3, shuffle=True, random_state=0), NuGPR(KERNEL, optimizer=None)
    with sklearn.config_context(enable_metadata_routing=is_routed):
        unscaled = StandardScaler(with_mean=False, with_std=False)
        step = model.set_fit_request(noise_variance=True) if is_routed else model
        name = "noise_variance" if is_routed else "nugpr__noise_variance"
        pipeline = make_pipeline(unscaled, step)
        actual = cross_val_predict(pipeline, X, y, cv=folds, params={name: known})
    for train, test in folds.split(X):
        model.fit(X[train], y[train])
        expected = dense_moments(model, X[train], y[train], X[test], known[train])[0]
        assert_close(actual[test], expected, 1e-9)


def test_outputs_on_different_scales_cannot_share_it():
    X, y, known, _ = noisy(30)
    with pytest.raises(ValueError, match=r"noise_variance cannot serve.*normalize_y=False"):
        NuGPR().fit(X, np.column_stack([y, 2 * y]), noise_variance=known)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@across(SMALL, PAPER)
def test_a_huge_noise_switches_a_row_off(regime):
    X, y, queries = sample(regime.rows)
    known = np.where(np.arange(len(X)) == 0, 1e60, 0.0)
    model = regime.fit(X, y, {"normalize_y": False}, noise_variance=known)
    assert_same(moments(model, queries), dense_moments(model, X[1:], y[1:], queries), 1e-6)
