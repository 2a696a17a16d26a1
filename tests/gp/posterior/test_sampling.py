"""Joint draws, from the covariance matrix and in sequence."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

from nugpr_numba import NuGPR
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR
from nugpr_numba.gp.tuning import Tuning
from tests.fits import CASES, METHODS, Case, fitted, fixed, reloaded
from tests.tolerances import assert_close

DRAWS = 4000
# The standard error of a correlation, and of a mean over its std. Bounds are five times as wide.
CHANCE = DRAWS**-0.5


@pytest.fixture(params=["matrix", "sequence"])
def way(request, monkeypatch):
    if request.param == "sequence":
        monkeypatch.setattr(NuGPR, "_tuning", Tuning(dense_draws=0))


def assert_drawn_from(draws, mean, covariance):
    std = np.sqrt(covariance.diagonal())
    assert_close(draws.mean(axis=1), mean, 5 * CHANCE, std)
    assert_close(np.cov(draws), covariance, 5 * np.sqrt(2) * CHANCE, np.outer(std, std))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_have_the_predicted_mean_and_covariance(way, method, include_noise):
    gp, queries = fitted("known_noise", method), CASES["known_noise"].queries
    draws = gp.sample_y(queries, DRAWS, include_noise=include_noise)
    assert_drawn_from(draws, *gp.predict(queries, return_cov=True, include_noise=include_noise))


@pytest.mark.parametrize("method", ["dense", "refined"])
def test_outputs_are_drawn_independently_on_their_own_scales(way, method):
    gp, queries = fitted("two_outputs", method), CASES["two_outputs"].queries
    draws = gp.sample_y(queries, DRAWS, include_noise=False)
    assert draws.shape == CASES["two_outputs"].peer.sample_y(queries, DRAWS).shape
    mean, covariance = gp.predict(queries, return_cov=True, include_noise=False)
    joint = np.einsum("ijk,kl->ikjl", covariance, np.eye(2)).reshape(mean.size, mean.size)
    assert_drawn_from(draws.reshape(mean.size, DRAWS), mean.ravel(), joint)


@pytest.mark.parametrize("method", ["dense", "refined"])
def test_a_seed_fixes_the_draws_and_repeated_points_share_them(way, method, tmp_path):
    gp, queries = fitted("known_noise", method), CASES["known_noise"].queries[[3, 0, 1, 0]]
    draws = gp.sample_y(queries, 2, 7, include_noise=False)
    assert_close(draws[1], draws[3], 1e-13)
    assert_close(reloaded(gp, tmp_path).sample_y(queries, 2, 7, include_noise=False), draws, 1e-12)
    assert (gp.sample_y(queries, 2, 8, include_noise=False) != draws).all()


def test_an_exact_posterior_is_drawn_with_its_own_spread_at_many_points(monkeypatch):
    # With little noise in many columns, the full-scale approximation's spread is much wider.
    monkeypatch.setattr(NuGPR, "_tuning", Tuning(dense_draws=0))
    X, queries = np.split(np.random.default_rng(0).normal(size=(900, 5)), [800])
    gp = fixed(RBF(2.0) + WhiteKernel(1e-6), "dense").fit(X, np.sin(X[:, 0]))
    ratios = gp.sample_y(queries, DRAWS).std(axis=1) / gp.predict(queries, return_std=True)[1]
    assert_close(np.median(ratios), 1.0, 0.1)


def test_a_dense_model_of_noiseless_data_keeps_its_spread_at_many_points():
    # Here the earlier points narrow a draw, to well under the full-scale approximation's spread.
    X, queries = np.split(np.random.default_rng(0).uniform(-3, 3, (3100, 3)), [1000])
    gp = fixed(RBF(1.5), "dense").fit(X, np.sin(X.sum(axis=1)))
    std = gp.predict(queries, return_std=True, include_noise=False)[1]
    ratios = gp.sample_y(queries, 1000, include_noise=False).std(axis=1) / std
    chance = np.sqrt(1 / 2000 + 1 / 512)  # Of these draws, and of the pilots
    assert np.abs(np.log(ratios)).max() < 5 * chance


def line_case(signal, noise):
    """Rows on a short stretch, and more points than a matrix is used for, mostly far from them."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 4, (400, 1))
    y = np.sin(X[:, 0]) + np.sqrt(noise) * rng.normal(size=400)
    grid = np.linspace(-20, 20, Tuning().dense_draws + 500)[:, None]
    return Case(signal + WhiteKernel(noise), X, y, None, grid)


@pytest.mark.parametrize(
    ("method", "signal", "noise"),
    [
        ("refined", Matern(8.0, nu=0.5), 0.01),
        ("dense", RBF(1.0), 0.01),
        ("refined", RBF(4.0), 1e-6),
        ("dense", RBF(4.0), 1e-6),
        ("refined", Matern(0.3) + 0.5 * RBF(15.0), 0.1),
        ("dense", Matern(2.0, nu=2.5) + 0.01 * DotProduct(), 0.01),
    ],
    ids=["rough", "smooth", "quiet", "quiet_and_dense", "two_scales", "trend"],
)
def test_draws_on_a_fine_grid_are_right_at_every_range(method, signal, noise):
    case, count = line_case(signal, noise), 1000
    gp = case.fit(method)
    draws = gp.sample_y(case.queries, count, include_noise=False)
    mean, covariance = gp.predict(case.queries[::50], return_cov=True, include_noise=False)
    std, chance = np.sqrt(covariance.diagonal()), count**-0.5
    assert_close(draws[::50].mean(axis=1), mean, 5 * chance, std)
    assert_close(np.cov(draws[::50]), covariance, 5 * np.sqrt(2) * chance, np.outer(std, std))

    # The steps between neighbouring points show roughness that the values themselves hide.
    for start in (100, len(draws) // 2 + 100):
        pair = slice(start, start + 2)
        between = gp.predict(case.queries[pair], return_cov=True, include_noise=False)[1]
        variance = between.trace() - 2 * between[0, 1]
        jitter = 2 * NOISE_FLOOR * case.scale**2  # Each of the two points has that of any row.
        actual, margin = np.diff(draws[pair], axis=0).var(), 5 * np.sqrt(2) * chance
        assert (1 - margin) * variance < actual < (1 + margin) * (variance + jitter)
