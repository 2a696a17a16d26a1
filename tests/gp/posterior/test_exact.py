"""Both exact posteriors, and refinement towards them, against scikit-learn's GP."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from tests.fits import METHODS, Case, fixed, rms
from tests.problems import Problem, problems, share_of_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

ROWS = 1200
PRODUCT = ROWS * (ROWS + 1) / 2


@pytest.mark.parametrize(("method", "tolerance"), [("dense", 1e-11), ("exact", 1e-6)])
@share_of_examples(0.6)
@given(problems(st.sampled_from([[2], [17, 1, 8], [200, 130]])), st.sampled_from(["32", "64"]))
def test_mean_std_and_covariance_are_scikit_learns(method, tolerance, problem, bits):
    case = Case.of(problem, queries=8)
    gp = case.fit(method, dtype="float" + bits)
    mean, std = case.peer.predict(case.queries, return_std=True)
    covariance = case.peer.predict(case.queries, return_cov=True)[1]
    for actual, expected in zip(gp.predict(case.queries, True), (mean, std), strict=True):
        assert_close(actual, expected, tolerance, case.scale)
    assert_close(gp.predict(case.queries, return_cov=True)[1], covariance, tolerance, case.scale**2)
    latent = gp.predict(case.queries, True, include_noise=False)[1]
    assert_close(latent**2 + gp.noise_variance_, std**2, tolerance, case.scale**2)


# Under a lengthscale that is far too long, a lone row at the edge may rightly seem an outlier.
@pytest.mark.filterwarnings("ignore::nugpr_numba.OutlierWarning")
@pytest.mark.parametrize("method", METHODS)
@share_of_examples(0.3)
@given(seeds, st.sampled_from([0.0, 1e-12, 1e-6]), st.sampled_from([0.5, 2.5, np.inf]))
def test_variances_are_never_negative(method, seed, noise, smoothness):
    # Repeated rows, next to no noise, and queries on the rows: all that is left is round-off.
    rng = np.random.default_rng(seed)
    X = np.round(rng.normal(size=(90, rng.integers(1, 3))), 1)
    kernel = Matern(rng.choice([0.3, 30.0]), nu=smoothness) + WhiteKernel(noise, "fixed")
    gp, queries = fixed(kernel, method).fit(X, np.sin(X[:, 0])), np.vstack([X[:6], X[:3] + 1e-7])
    std = gp.predict(queries, return_std=True, include_noise=False)[1]
    covariance = gp.predict(queries, return_cov=True, include_noise=False)[1]
    assert ((std >= 0) & (std < 0.01)).all()
    assert (covariance.diagonal() >= 0).all()
    assert np.array_equal(covariance, covariance.T)
    # An iterative covariance is as good as its solves, which stop at 1e-8 of a prior of one.
    assert np.linalg.eigvalsh(covariance)[0] > (-1e-7 if method == "exact" else -1e-10)
    assert (gp.predict_loo(return_std=True)[1] > 0).all()


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-6), ("refined", 1e-4)])
@pytest.mark.parametrize("kernel", [Matern(10.0, nu=2.5), RBF(1.5), Matern(30.0, nu=0.5)], ids=str)
def test_without_noise_the_iterative_posteriors_are_still_the_dense_one(method, tolerance, kernel):
    X = np.random.default_rng(0).normal(size=(600, 2))
    y, queries = np.sin(X[:, 0]), np.vstack([X[:2], X[:2] + 0.05])
    actual, expected = (
        fixed(kernel, each).fit(X, y).predict(queries, True) for each in (method, "dense")
    )
    assert_close(actual[0], expected[0], tolerance, 1.0)
    # The std of a refined fit is the local one, which may be much wider but hardly narrower.
    least, most = (0.99, 1.01) if method == "exact" else (0.95, 2.0)
    assert ((least * expected[1] < actual[1]) & (actual[1] < most * expected[1])).all()


@pytest.mark.parametrize("seed", range(1, 6))
def test_without_noise_round_off_does_not_break_the_preconditioner(seed):
    X = np.random.default_rng(seed).normal(size=(600, 2))
    y, queries = np.sin(X[:, 0]), np.vstack([X[:2], X[:2] + 0.05])
    actual, expected = (
        fixed(Matern(10.0, nu=2.5), each).fit(X, y).predict(queries, True)[1]
        for each in ("exact", "dense")
    )
    assert_close(actual, expected, 0.01, expected)


@pytest.fixture(scope="module")
def hard():
    """Little noise in many columns, where near rows do not tell all."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (ROWS + 200, 8))
    y = np.sin(X @ rng.normal(size=(8, 4))).sum(axis=1) + 0.02 * rng.normal(size=len(X))
    return Case(RBF(1.2) + WhiteKernel(1e-3), X[:ROWS], y[:ROWS], None, X[ROWS:])


def error_of(gp, case):
    return rms(gp.predict(case.queries) - case.peer.predict(case.queries)) / case.scale


def test_refinement_converges_to_the_exact_gp_within_its_budget(hard):
    errors, tight = [], {"loosest_tolerance": 1e-9, "tightest_tolerance": 1e-9}
    for products in (0, 4, 12, 100):
        gp = hard.fit("refined", tuning=tight, refinement_budget=products * PRODUCT)
        assert gp.refinement_.kernel_evaluations <= products * PRODUCT
        errors.append(error_of(gp, hard))
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 1e-3
    assert errors[-1] < 1e-7


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_refinement_stops_close_to_the_exact_gp(hard, dtype):
    gp = hard.fit("refined", dtype=dtype)
    assert gp.refinement_.method == "refined"
    assert error_of(gp, hard) < 0.005 < error_of(hard.fit("local"), hard)


@pytest.mark.parametrize("method", ["exact", "refined"])
def test_a_constant_output_beside_others_stays_constant(method):
    data = Problem.random(0, "rbf", [300]).data
    y, kernel = np.column_stack([data.y, np.full(300, 7.0)]), RBF(0.3) + WhiteKernel(0.1)
    mean, expected = (
        fixed(kernel, each).fit(data.X, y).predict(data.X) for each in (method, "dense")
    )
    assert (mean[:, 1] == 7.0).all()
    assert rms(mean[:, 0] - expected[:, 0]) < 0.005 * data.y.std()
