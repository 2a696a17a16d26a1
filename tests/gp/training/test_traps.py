"""Data on which training once gave a wrong answer without a word."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel

from nugpr_numba import JitterWarning, NuGPR, PoorClustersWarning, UpdateWarning


def waves(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    return X, np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.1 * rng.standard_normal(rows)


def coverage(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(np.abs(y - mean) < 1.96 * std)


@pytest.mark.parametrize("noise_std", [3e-3, 1e-3])
def test_noise_near_the_floor_of_a_huge_signal_is_still_reported_as_noise(noise_std):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1400, 2))
    y = np.square(X).sum(axis=1) + noise_std * rng.standard_normal(len(X))
    model = NuGPR().fit(X[:400], y[:400])
    assert model.noise_variance_ == pytest.approx(noise_std**2, rel=0.25)
    assert 0.92 < coverage(model, X[400:], y[400:]) < 0.99
    same = GaussianProcessRegressor(model.kernel_, alpha=0, optimizer=None, normalize_y=True)
    expected = same.fit(X[:400], y[:400]).log_marginal_likelihood()
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=0.01)


def test_a_dot_product_of_years_keeps_its_intervals():
    rng = np.random.default_rng(0)
    X = rng.uniform(2000, 2020, (1400, 1))
    y = 0.5 * X[:, 0] + 0.05 * rng.standard_normal(len(X))
    model = NuGPR(DotProduct(sigma_0_bounds="fixed") + DotProduct(1e3, "fixed") + WhiteKernel())
    with pytest.warns(JitterWarning, match="centre X"):  # The floor is three times the noise.
        model.fit(X[:400], y[:400])
    assert coverage(model, X[400:], y[400:]) > 0.92


@pytest.mark.parametrize("size", [1, 2, 4])
def test_tiny_scattered_clusters_do_not_ruin_the_fit(size):
    X, y = waves(1100)
    with pytest.warns(PoorClustersWarning, match="less likely"):
        model = NuGPR().fit(X[:600], y[:600], clusters=np.arange(600) // size)
    assert model.noise_variance_ == pytest.approx(0.01, rel=0.25)
    assert model.score(X[600:], y[600:]) > 0.9


def test_a_short_wave_on_a_trend_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (4000, 1))
    y = 100 * X[:, 0] + np.sin(1500 * X[:, 0]) + 0.1 * rng.standard_normal(len(X))
    assert NuGPR(posterior="local").fit(X, y).noise_variance_ == pytest.approx(0.01, rel=0.25)


def test_a_column_of_many_far_apart_groups_is_used():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (1000, 2))
    y = np.sin(6 * X).sum(axis=1) + 0.1 * rng.standard_normal(len(X))
    X[:, 0] += 1e5 * rng.integers(0, 20, len(X))
    assert NuGPR().fit(X, y).noise_variance_ == pytest.approx(0.01, rel=0.5)


def test_constant_outputs_do_not_dilute_the_noise_of_the_others():
    X, y = waves(200)
    together = NuGPR().fit(X, np.column_stack([y, np.ones((200, 3))]))
    assert together.noise_variance_[0] == pytest.approx(NuGPR().fit(X, y).noise_variance_)


def test_update_says_when_the_scale_of_y_has_moved():
    X, y = waves(200)
    with pytest.warns(UpdateWarning, match="standard deviation of y"):
        NuGPR().fit(X[:100], y[:100]).update(X[100:], y[100:] + 10)


def test_update_says_when_a_column_starts_to_vary():
    X, y = waves(200)
    X = np.column_stack([X, np.arange(200) // 100])
    with pytest.warns(UpdateWarning, match="column 2"):
        NuGPR().fit(X[:100], y[:100]).update(X[100:], y[100:])


def test_a_kernel_with_nothing_free_has_a_likelihood_at_its_empty_theta():
    model = NuGPR(WhiteKernel(1.0, "fixed")).fit(*waves(50))
    expected = -25 * (1 + np.log(2 * np.pi))
    assert model.log_marginal_likelihood(model.kernel_.theta) == pytest.approx(expected)


def with_repeats(function, noise_std):
    """Three rows in ten are given twice, and six of those pairs disagree."""
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-3, 3, (5000, 4)), rng.uniform(-3, 3, (500, 4))
    y = function(X) + noise_std * rng.standard_normal(len(X))
    return np.vstack([X, X[:1500]]), np.append(y, y[:1500] + (np.arange(1500) < 6)), new


@pytest.mark.parametrize("seed", range(3))
def test_repeated_rows_that_disagree_keep_a_noise_whichever_rows_are_sampled(seed):
    """Most repeats agree, which would drive the noise of a sample without the others to nothing."""

    def function(X):
        return np.abs(np.sin(3 * X)).sum(axis=1)

    X, y, new = with_repeats(function, 0.0)
    model = NuGPR.quick(random_state=seed).fit(X, y)
    assert model.noise_variance_ > 3 / len(y) * 0.999
    assert np.std(model.predict(new) - function(new)) < 0.8 * y.std()
    assert 0.88 < coverage(model, new, function(new)) < 0.995


def test_a_few_repeats_that_disagree_do_not_make_the_duplicates_pass_for_no_noise():
    X, y, new = with_repeats(lambda X: np.sin(X).sum(axis=1), 0.3)
    model = NuGPR.quick().fit(X, y)
    assert model.noise_variance_ == pytest.approx(0.09, rel=0.4)
    assert np.std(model.predict(new) - np.sin(new).sum(axis=1)) < 0.11


def test_a_noise_that_clusters_cannot_see_in_many_columns_is_found_again():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (30_000, 8))
    y = np.sin(X + np.roll(X, 1, 1) - np.roll(X, 3, 1)).sum(axis=1) / 2
    y += 0.1 * rng.standard_normal(len(X))
    # A Matern kernel takes some of the noise for detail. Left on the plateau, it took nearly all.
    assert 0.002 < NuGPR("matern52", posterior="quick").fit(X, y).noise_variance_ < 0.012
