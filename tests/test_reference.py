"""The dense reference against scikit-learn, SciPy and its own definitions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from tests import reference
from tests.tolerances import assert_close

# Round-off, times the condition of the matrices here, which is a few hundred at most.
TOLERANCE = 1e-12
NOISE = 0.1
LENGTHS = np.array([0.7, 1.3, 2.1])

RNG = np.random.default_rng(0)
X, X_NEW, Y = RNG.normal(size=(24, 3)), RNG.normal(size=(7, 3)), RNG.normal(size=(24, 2))
LABELS = RNG.permutation(np.repeat([0, 1, 2], [1, 9, 14]))
KERNEL = 1.7 * kernels.Matern(LENGTHS, nu=1.5)
COVARIANCE = KERNEL(X) + NOISE * np.eye(len(X))

# A scikit-learn kernel, and the family, weights and shape of its flat form.
FACTORS = {
    "rbf": (kernels.RBF(LENGTHS), reference.RBF, 1 / (LENGTHS * np.sqrt(2)), 0),
    "matern12": (kernels.Matern(LENGTHS, nu=0.5), reference.MATERN12, 1 / LENGTHS, 0),
    "matern32": (kernels.Matern(LENGTHS, nu=1.5), reference.MATERN32, np.sqrt(3) / LENGTHS, 0),
    "matern52": (kernels.Matern(LENGTHS, nu=2.5), reference.MATERN52, np.sqrt(5) / LENGTHS, 0),
    "rational": (
        kernels.RationalQuadratic(length_scale=1.3, alpha=0.6),
        reference.RATIONAL_QUADRATIC,
        1 / (1.3 * np.sqrt(2 * 0.6)),
        0.6,
    ),
    "periodic": (
        kernels.ExpSineSquared(length_scale=0.8, periodicity=2.5),
        reference.PERIODIC,
        np.pi / 2.5,
        2 / 0.8**2,
    ),
    "dot": (kernels.DotProduct(sigma_0=1.5), reference.DOT_PRODUCT, 1.0, 1.5**2),
}


def flat_matrix(names, ends_term, scales, *inputs):
    _, families, weights, shapes = zip(*(FACTORS[name] for name in names), strict=True)
    kernel = SimpleNamespace(families=families, ends_term=ends_term, shapes=shapes, scales=scales)
    points = [np.hstack([rows * weight for weight in weights]) for rows in inputs]
    return reference.kernel_matrix(kernel, *points)


def fitted(rows, y):
    return GaussianProcessRegressor(KERNEL, alpha=NOISE, optimizer=None).fit(rows, y)


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("inputs", [(X,), (X_NEW, X)], ids=["square", "cross"])
def test_each_family_is_scikit_learns(name, inputs):
    expected = 1.7 * FACTORS[name][0](*inputs)
    assert_close(flat_matrix([name], [True], [1.7], *inputs), expected, TOLERANCE)


def test_sums_of_products_are_scikit_learns():
    names = ["rbf", "periodic", "dot", "rational", "matern12"]
    a, b, c, d, e = (FACTORS[name][0] for name in names)
    actual = flat_matrix(names, [False, True, True, False, True], [2, 3, 0.5, 1, 4], X_NEW, X)
    assert_close(actual, (6 * a * b + 0.5 * c + 4 * d * e)(X_NEW, X), TOLERANCE)


@pytest.mark.parametrize("y", [Y[:, 0], Y], ids=["one_output", "two_outputs"])
class TestDenseGaussianProcess:
    def test_loss(self, y):
        expected = -fitted(X, y).log_marginal_likelihood_value_
        assert_close(reference.gaussian_loss(COVARIANCE, y), expected, TOLERANCE)

    def test_posterior(self, y):
        mean, covariance = fitted(X, y).predict(X_NEW, return_cov=True)
        cross = KERNEL(X_NEW, X)
        assert_close(reference.posterior_mean(COVARIANCE, cross, y), mean, TOLERANCE)
        actual = reference.posterior_covariance(COVARIANCE, cross, KERNEL(X_NEW))
        assert_close(actual, np.atleast_3d(covariance)[:, :, 0], TOLERANCE)

    def test_leave_one_out_equals_refitting(self, y):
        means, variances = reference.leave_one_out(COVARIANCE, y)
        for row in range(len(X)):
            others = np.arange(len(X)) != row
            mean, std = fitted(X[others], y[others]).predict(X[[row]], return_std=True)
            assert_close(means[row], mean[0], TOLERANCE, scale=1.0)
            assert_close(variances[row], std.flat[0] ** 2 + NOISE, TOLERANCE)


def test_clustered_covariance_entry_by_entry():
    between = KERNEL(X_NEW[:3])
    lowest = np.linalg.eigvals(between).min()
    actual = reference.clustered_covariance(COVARIANCE, LABELS, between)
    for (i, j), value in np.ndenumerate(actual):
        inside = COVARIANCE[i, j] - lowest if LABELS[i] == LABELS[j] else 0.0
        assert_close(value, between[LABELS[i], LABELS[j]] + inside, TOLERANCE, scale=1.0)
    assert np.linalg.eigvalsh(actual)[0] >= NOISE


def test_one_cluster_is_the_exact_gaussian_process():
    clustered = reference.clustered_covariance(COVARIANCE, np.zeros(len(X), int), KERNEL(X[:1]))
    expected = -multivariate_normal(cov=COVARIANCE).logpdf(Y[:, 0])
    assert_close(reference.gaussian_loss(clustered, Y[:, 0]), expected, TOLERANCE)


def test_pade_logdet_is_the_scalar_formula_on_each_eigenvalue():
    blocks = reference.diagonal_blocks(COVARIANCE, LABELS)
    probes = np.random.default_rng(1).choice([-1.0, 1.0], (len(X), 5))
    whitener = reference.inverse_cholesky(blocks)
    values, vectors = np.linalg.eigh(whitener @ COVARIANCE @ whitener.T)
    logs = (3 * values**2 - 3) / (values**2 + 4 * values + 1)
    expected = np.linalg.slogdet(blocks)[1] + (logs @ (vectors.T @ probes) ** 2).mean()
    assert_close(reference.pade_logdet(COVARIANCE, blocks, probes), expected, TOLERANCE)


def test_pade_logdet_nears_the_true_one_under_a_good_preconditioner():
    # These probes give the trace exactly. Each eigenvalue is within 0.1 of one, where the form
    # is off by at most |log(0.9)|^5 / 180 = 7.2e-8.
    probes = np.sqrt(len(X)) * np.eye(len(X))
    actual = reference.pade_logdet(COVARIANCE, COVARIANCE + 0.1 * NOISE * np.eye(len(X)), probes)
    assert_close(actual, np.linalg.slogdet(COVARIANCE)[1], 7.2e-8, scale=len(X))


def test_derivative_takes_the_mean_slope_at_a_kink():
    assert_close(reference.derivative(lambda t: np.exp(3 * t - abs(t))), 3.0, 1e-9)


@pytest.mark.parametrize("wrong", [[1.0, 2.001], [1.0, np.nan], [[1.0, 2.0]]])
def test_assert_close_refuses_errors_nan_and_broadcasting(wrong):
    with pytest.raises(AssertionError):
        assert_close(wrong, [1.0, 2.0], 1e-4)
