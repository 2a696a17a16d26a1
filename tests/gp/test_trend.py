"""A trend gives dense universal kriging, under every posterior and in every answer."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.preprocessing import PolynomialFeatures

from nugpr_numba import NuGPR
from nugpr_numba.gp.likelihood import marginal
from nugpr_numba.gp.trend import DEGREES
from tests import reference
from tests.fits import METHODS, fixed, reloaded, tuned
from tests.inputs.regimes import LARGE, MEDIUM, PAPER, SMALL, across, assert_same, moments
from tests.problems import problems, share_of_examples
from tests.tolerances import assert_close

KERNEL = 0.05 * Matern([0.8, 1.2], nu=1.5) + WhiteKernel(0.003)
# How far each posterior may be from the dense answer, as a share of that answer.
TOLERANCE = {"dense": 1e-8, "exact": 1e-5, "refined": 0.01, "local": 0.02}
each_method = pytest.mark.parametrize("method", METHODS)


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    y = 7 + 2 * X[:, 0] - X[:, 1] + np.sin(2 * X[:, 0]) * np.cos(X[:, 1])
    return X, y + 0.1 * rng.standard_normal(rows)


X, y = table(500)
QUERIES = np.random.default_rng(1).uniform(-6, 6, (24, 2))  # Most lie outside the data.


def monomials(trend, X):
    return PolynomialFeatures(DEGREES[trend]).fit_transform(X)


def kriged(kernel, trend, X, y, queries):
    """The mean, the covariance and the coefficients, for a kernel of normalised y."""
    matrices = (y.var() * each for each in (kernel(X), kernel(queries, X), kernel(queries)))
    return reference.universal_kriging(*matrices, monomials(trend, X), monomials(trend, queries), y)


def kriged_moments(*operands):
    mean, covariance, _ = kriged(*operands)
    return np.array([mean, np.sqrt(covariance.diagonal())])


@cache
def fitted(method, trend="quadratic"):
    gp = fixed(KERNEL, method, trend=trend).fit(X, y)
    assert gp.refinement_.method == method
    return gp


@each_method
@pytest.mark.parametrize("trend", DEGREES)
def test_mean_covariance_and_coefficients_are_those_of_universal_kriging(method, trend):
    gp, tolerance = fitted(method, trend), TOLERANCE[method]
    mean, covariance, coefficients = kriged(KERNEL, trend, X, y, QUERIES)
    std, actual = np.sqrt(covariance.diagonal()), moments(gp, QUERIES)
    assert_close(actual[0], mean, 10 * tolerance, std)
    assert_close(actual[1], std, tolerance, std)
    assert_close(
        gp.predict(QUERIES, return_cov=True)[1], covariance, 3 * tolerance, np.outer(std, std)
    )
    assert_close(gp.trend_coef_, coefficients, tolerance / 5)


@cache
def kriged_slopes():
    """By central differences, for each column, of the mean and the std."""
    shifts = 1e-5 * np.vstack([np.eye(2), -np.eye(2)])
    moved = kriged_moments(KERNEL, "quadratic", X, y, np.vstack(QUERIES + shifts[:, None]))
    above, below = np.split(moved.reshape(2, 4, -1).swapaxes(0, 1), 2)
    return (above - below) / 2e-5


@each_method
def test_gradients(method):
    actual, expected = fitted(method).predict_gradient(QUERIES, return_std=True), kriged_slopes()
    for which in range(2):
        assert_close(actual[which], expected[:, which].T, max(2 * TOLERANCE[method], 1e-7))


@pytest.mark.parametrize("method", ["dense", "refined", "local"])
def test_leave_one_out(method):
    mean, variance = reference.restricted_leave_one_out(
        y.var() * KERNEL(X), monomials("quadratic", X), y[:, None]
    )
    actual, std = fitted(method).predict_loo(return_std=True), np.sqrt(variance)
    assert_close(actual[0], mean[:, 0], 5 * TOLERANCE[method], std)
    assert_close(actual[1], std, TOLERANCE[method], std)


@pytest.mark.parametrize(("method", "most_dense"), [("dense", 99), ("dense", 0), ("refined", 0)])
def test_samples(method, most_dense):
    gp = tuned(fixed(KERNEL, method, trend="quadratic"), dense_draws=most_dense).fit(X, y)
    mean, covariance, _ = kriged(KERNEL, "quadratic", X, y, QUERIES)
    draws, std = gp.sample_y(QUERIES, 4000), np.sqrt(covariance.diagonal())
    assert_close(draws.mean(axis=1), mean, 0.1, std)
    assert_close(np.cov(draws), covariance, 0.1, np.outer(std, std))


@each_method
def test_update_and_saving(method, tmp_path):
    gp = reloaded(fixed(KERNEL, method, trend="linear").fit(X[:450], y[:450]), tmp_path)
    gp.update(X[450:], y[450:])
    assert_same(moments(gp, QUERIES), moments(fitted(method, "linear"), QUERIES), 1e-9)
    for twin in (reloaded(gp, tmp_path), pickle.loads(pickle.dumps(gp))):
        np.testing.assert_array_equal(moments(twin, QUERIES), moments(gp, QUERIES))
        np.testing.assert_array_equal(twin.trend_coef_, gp.trend_coef_)


@pytest.mark.parametrize("method", ["dense", "refined"])
@pytest.mark.parametrize("trend", ["linear", "quadratic"])
def test_constant_and_collinear_columns_do_no_harm(method, trend):
    def widened(X):
        return np.column_stack([X, np.full(len(X), 5.0), 1e6 + 3 * X[:, 0] - X[:, 1]])

    kernel = 0.05 * Matern([0.8, 1.2, 1.0, 1e30], nu=1.5) + WhiteKernel(0.003)
    gp = fixed(kernel, method, trend=trend).fit(widened(X), y)
    expected = kriged_moments(KERNEL, trend, X, y, QUERIES)
    assert_same(moments(gp, widened(QUERIES)), expected, max(TOLERANCE[method], 1e-7))


def test_columns_far_from_zero_and_outputs_on_their_own_scales():
    shift, both = np.array([1.7e9, -4e6]), np.column_stack([y, 3 - 100 * y])
    gp, one = fixed(KERNEL, "dense", trend="linear").fit(X + shift, both), fitted("dense", "linear")
    mean, std = gp.predict(QUERIES + shift, return_std=True)
    assert_same(np.array([3 - mean[:, 1], std[:, 1]]) / 100, moments(one, QUERIES), 1e-6)
    assert_close(gp.trend_coef_[1:], np.outer(one.trend_coef_[1:], [1, -100]), 1e-6)


@share_of_examples(0.6)
@given(problems(st.just([9, 14, 11])), st.sampled_from(list(DEGREES)), st.booleans())
def test_the_restricted_likelihood_and_its_gradient(problem, trend, is_weighted):
    data, kernel = problem.data, problem.kernel
    weights = np.linspace(0.2, 3.0, len(data)) if is_weighted else np.ones(len(data))
    gp = fixed(kernel, "dense", trend=trend, normalize_y=False)
    gp.fit(data.X, data.y, problem.labels, problem.representatives, data.known_noise, weights)

    for name, matrix in {
        "exact": problem.covariance,
        "clustered": problem.clustered_covariance,
    }.items():

        def dense(theta, matrix=matrix):
            covariance = matrix(theta) + np.diag(np.exp(theta[-1]) * (1 / weights - 1))
            return -reference.restricted_loss(covariance, monomials(trend, data.X), data.y)

        value, gradient = gp.log_marginal_likelihood(None, True, name)
        assert_close(value, dense(kernel.theta), 1e-9, data.y.size)
        assert_close(gradient, reference.gradient(dense, kernel.theta), 1e-7, data.y.size)


def test_the_conditional_likelihood_shares_its_coefficients_between_batches(monkeypatch):
    gp = fitted("local")
    whole = gp.log_marginal_likelihood(None, True, "conditional")
    monkeypatch.setattr(marginal, "_BLOCKS_AT_ONCE", 2)
    value, gradient = gp.log_marginal_likelihood(None, True, "conditional")
    assert_close(value, whole[0], 1e-10)
    assert value == pytest.approx(gp.log_marginal_likelihood(covariance="exact"), rel=0.02)
    expected = reference.gradient(gp.log_marginal_likelihood, KERNEL.theta)
    assert_close(gradient, expected, 1e-6)


@across(SMALL, MEDIUM, LARGE, PAPER)
def test_a_line_and_a_wiggle_is_followed_past_the_end(regime):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 20, regime.rows)
    y = 3 + 2 * x + 0.5 * np.sin(3 * x) + 0.1 * rng.standard_normal(len(x))
    gp = regime.fit(x[:, None], y, {"trend": "linear"})
    far = np.array([25.0, 40.0, 80.0])
    mean, std = moments(gp, far[:, None])
    assert_close(mean, 3 + 2 * far, 0.02, 2 * far)
    assert_close(mean, 3 + 2 * far, 2.0, std)
    assert np.all(np.diff(std) > 0)
    assert gp.trend_coef_[1] == pytest.approx(2, abs=0.05)


def test_training_ends_at_the_restricted_optimum():
    gp = NuGPR(KERNEL, trend="quadratic").fit(X[:80], y[:80])

    def loss(theta):
        covariance = gp.kernel_.clone_with_theta(theta)(X[:80])
        return reference.restricted_loss(
            covariance, monomials("quadratic", X[:80]), y[:80] / y[:80].std()
        )

    assert np.abs(reference.gradient(loss, gp.kernel_.theta)).max() < 0.05


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_trend_that_explains_everything_is_no_fault(noise):
    line = 1 + 2 * X[:60, 0] + noise * np.random.default_rng(0).standard_normal(60)
    mean, std = moments(NuGPR(trend="linear").fit(X[:60], line), QUERIES)
    assert_close(mean, 1 + 2 * QUERIES[:, 0], 2 * noise + 1e-12, 1.0)
    assert std.max() < 2 * noise + 0.01


def test_a_row_that_alone_sets_a_coefficient_has_a_wide_leave_one_out_std():
    marked = np.column_stack([X[:40, 0], np.arange(40) == 7])
    mean, std = fixed(KERNEL, "dense", trend="linear").fit(marked, y[:40]).predict_loo(True)
    assert np.isfinite(mean).all() and std[7] > 100 * np.delete(std, 7).max()


def test_too_few_rows_for_the_trend():
    with pytest.raises(ValueError, match=r"trend='quadratic' has 6 coefficients, which 4 rows"):
        NuGPR(trend="quadratic").fit(X[:4], y[:4])
    assert_close(NuGPR(trend="linear").fit(X[:3], y[:3]).predict(X[:3]), y[:3], 1e-9)
