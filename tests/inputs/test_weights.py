"""A row's weight divides its learned noise, a weight of 0 drops it, and copies count as weights."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import NuGPR
from tests import reference
from tests.fits import METHODS, fixed, reloaded
from tests.inputs.regimes import (
    LARGE,
    MEDIUM,
    PAPER,
    SMALL,
    across,
    assert_same,
    moments,
    sample,
    truth,
)
from tests.tolerances import assert_close

KERNEL = 1.5 * RBF(1.2) + WhiteKernel(0.05)


@pytest.mark.parametrize("method", METHODS)
def test_the_posterior_is_that_of_the_divided_noise(method, tmp_path):
    X, y, queries = sample(90)
    weights = np.random.default_rng(1).lognormal(size=90)
    gp = fixed(KERNEL, method, normalize_y=False).fit(X[:70], y[:70], sample_weight=weights[:70])
    gp = reloaded(gp, tmp_path).update(X[70:], y[70:], sample_weight=weights[70:])
    covariance, cross = KERNEL.k1(X) + np.diag(0.05 / weights), KERNEL(queries, X)
    variance = reference.posterior_covariance(covariance, cross, KERNEL(queries)).diagonal()
    expected = np.array([reference.posterior_mean(covariance, cross, y), np.sqrt(variance)])
    assert_same(moments(gp, queries), expected, 1e-6 if method in ("dense", "exact") else 1e-3)
    if method in (
        "dense",
        "exact",
    ):  # The others leave a row out of the full-scale approximation instead.
        loo_variance = reference.leave_one_out(covariance, y[:, None])[1]
        assert_close(gp.predict_loo(True)[1] ** 2, loo_variance, 1e-6, loo_variance)
    assert gp.noise_variance_ == pytest.approx(0.05)


@pytest.mark.parametrize("covariance", ["exact", "conditional"])
def test_the_likelihood_and_its_gradient(covariance):
    X, y, _ = sample(50)
    weights = np.random.default_rng(1).lognormal(size=50)
    gp = fixed(KERNEL, "dense", normalize_y=False).fit(X, y, sample_weight=weights)

    def dense(theta):
        kernel = KERNEL.clone_with_theta(theta)
        return -reference.gaussian_loss(kernel.k1(X) + np.diag(kernel.k2.noise_level / weights), y)

    value, gradient = gp.log_marginal_likelihood(None, True, covariance)
    assert_close(value, dense(KERNEL.theta), 1e-10)
    assert_close(gradient, reference.gradient(dense, KERNEL.theta), 1e-7)


@across(SMALL, MEDIUM, LARGE)
@pytest.mark.parametrize("unit", [1e-9, 1, 10**9])
def test_the_noise_of_weight_one_is_learned_in_any_unit_of_weight(regime, unit):
    rng = np.random.default_rng(0)
    X, weights = sample(regime.rows)[0], rng.choice([1, 100], regime.rows)
    y = truth(X) + 0.5 * rng.standard_normal(len(X)) / np.sqrt(weights)
    gp = regime.fit(X, y, sample_weight=unit * weights)
    assert gp.noise_variance_ == pytest.approx(0.25 * unit, rel=0.3)


@across(SMALL, LARGE, PAPER)
def test_weight_zero_drops_the_row_and_weight_one_changes_nothing(regime):
    X, y, queries = sample(regime.rows + 5)
    y[:5], labels = -9999.0, np.where(np.arange(len(X)) < 5, 0, 1 + (X[:, 0] > 0))
    given = {"clusters": labels, "noise_variance": np.linspace(0, 1e-3, len(X))}
    dropped = regime.fit(X, y, sample_weight=np.arange(len(X)) >= 5, **given)
    plain = regime.fit(X[5:], y[5:], **{name: each[5:] for name, each in given.items()})
    np.testing.assert_array_equal(moments(dropped, queries), moments(plain, queries))


@pytest.mark.parametrize(("regime", "trend"), [(SMALL, "linear"), (MEDIUM, None), (PAPER, None)])
def test_whole_weights_equal_copies(regime, trend):
    X, y, queries = sample(regime.rows)
    counts = np.random.default_rng(1).integers(1, 4, len(X))
    weighted = regime.fit(X, y, {"trend": trend}, sample_weight=counts)
    copied = regime.fit(np.repeat(X, counts, 0), np.repeat(y, counts), {"trend": trend})
    assert_same(moments(weighted, queries), moments(copied, queries), 1e-6)
    assert len(copied.labels_) == counts.sum() and copied.noise_variance_ > 0.005


def test_alpha_is_divided_by_the_weights_too():
    X, y, queries = sample(40)
    weights = np.linspace(0.0, 3.0, 40)
    weighted = fixed(RBF(), "dense", alpha=np.full(40, 0.1), normalize_y=False)
    plain = fixed(RBF(), "dense", alpha=0.1 / weights[1:], normalize_y=False).fit(X[1:], y[1:])
    weighted.fit(X, y, sample_weight=weights)
    assert_same(moments(weighted, queries), moments(plain, queries), 1e-12)


def test_many_copies_of_a_few_rows_still_mean_no_noise():
    X, y = np.repeat(np.arange(5.0), 30)[:, None], np.repeat([0.0, 3.0, -1.0, 2.0, 0.5], 30)
    mean, std = moments(NuGPR().fit(X, y), X)
    assert np.abs(mean - y).max() < 1e-3 and std.max() < 1e-3
