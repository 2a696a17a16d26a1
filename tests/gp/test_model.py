"""The estimator's methods against their dense definitions: by every posterior, saved and not."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nugpr_numba import NuGPR
from tests import reference
from tests.fits import CASES, METHODS, Case, fitted, fixed, reloaded, rms
from tests.problems import SIGNALS, Problem
from tests.tolerances import assert_close

each_case = pytest.mark.parametrize("name", CASES)
each_method = pytest.mark.parametrize("method", METHODS)

# The RMS error of a mean, in standard deviations of y; and that of a std, relative to itself.
# Past the exact methods, the std and leave-one-out are those of the full-scale approximation.
MEAN = {"dense": 1e-10, "exact": 1e-6, "refined": 0.005, "local": 0.02}
STD = {"dense": 1e-10, "exact": 1e-6, "refined": 0.02, "local": 0.02}


def assert_near(actual, expected, tolerance, scale):
    assert actual.shape == expected.shape
    assert rms((actual - expected) / scale) < tolerance


def assert_predicts_as(gp, case, method):
    (mean, std), expected = gp.predict(case.queries, True), case.peer.predict(case.queries, True)
    assert_near(mean, expected[0], MEAN[method], case.scale)
    assert_near(std, expected[1], STD[method], expected[1])


@each_case
@each_method
def test_predictions(name, method):
    case, gp = CASES[name], fitted(name, method)
    assert_predicts_as(gp, case, method)
    covariance, std = (
        gp.predict(case.queries, return_cov=True)[1],
        gp.predict(case.queries, True)[1],
    )
    expected = case.peer.predict(case.queries, return_cov=True)[1]
    assert_near(covariance, expected, STD[method], gp.noise_variance_)
    assert_close(covariance.diagonal().T, std**2, 1e-6, std**2)


@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.BoundWarning")  # Of terms that y lacks
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("method", ["dense", "refined"])
def test_a_learned_kernel_gives_scikit_learn_the_same_gp(signal, method, tmp_path):
    case = Case.of(Problem.random(0, signal, [200, 130]))
    gp = NuGPR(case.kernel, n_jobs=1, **METHODS[method]).fit(case.X, case.y)
    learned = Case(gp.kernel_, case.X, case.y, None, case.queries)
    assert learned.peer.log_marginal_likelihood() > case.peer.log_marginal_likelihood()
    # At a large learned alpha, scikit-learn's rational quadratic loses five digits in its power.
    accuracy = "exact" if (signal, method) == ("sum", "dense") else method
    assert_predicts_as(gp, learned, accuracy)
    assert_predicts_as(reloaded(gp, tmp_path), learned, accuracy)


@each_case
@each_method
def test_leave_one_out(name, method):
    case, gp = CASES[name], fitted(name, method)
    covariance = case.kernel(case.X) + np.diag(case.known_noise)
    offset = case.y.mean(axis=0)
    expected, variance = reference.leave_one_out(covariance, case.y - offset)
    expected_std = np.multiply.outer(np.sqrt(variance), case.scale)
    mean, std = gp.predict_loo(return_std=True)
    assert_near(mean, expected + offset, STD[method], case.scale)
    assert_near(std, expected_std, STD[method], expected_std)


@pytest.mark.parametrize("method", ["dense", "refined", "local"])
def test_leave_one_out_does_not_see_the_row_itself(method):
    case = CASES["known_noise"]
    gp = fixed(case.kernel, method, normalize_y=False)
    before = gp.fit(case.X, case.y).predict_loo()
    # The most central row, and the farthest, which weighs most on the inducing points.
    for row in np.argsort(np.linalg.norm(case.X - case.X.mean(axis=0), axis=1))[[0, -1]]:
        after = gp.fit(case.X, case.y + (np.arange(len(case.X)) == row)).predict_loo()
        assert_close(after[row], before[row], 0.1 * STD[method], 1.0)


@each_case
@each_method
@pytest.mark.parametrize("include_noise", [True, False])
def test_gradients_are_those_of_the_predictions(name, method, include_noise):
    case, gp = CASES[name], fitted(name, method)
    queries, columns = case.queries[:4], case.X.shape[1]
    # A step this short keeps the neighbours, and one call keeps the iterative solves quick.
    steps = 1e-5 * np.eye(columns)
    moved = queries[None, :, None] + np.array([steps, -steps])[:, None]
    results = gp.predict(moved.reshape(-1, columns), True, include_noise=include_noise)
    for actual, values in zip(
        gp.predict_gradient(queries, True, include_noise), results, strict=True
    ):
        ahead, behind = values.reshape(2, *actual.shape)
        assert_close(actual, (ahead - behind) / 2e-5, 1e-5, case.scale)


@each_case
@each_method
def test_the_gradient_of_the_mean_is_that_of_scikit_learns(name, method):
    case = CASES[name]
    still = np.zeros(case.X.shape[1])
    expected = reference.gradient(lambda move: case.peer.predict(case.queries + move), still)
    actual = fitted(name, method).predict_gradient(case.queries)
    # An error's slope is its size over the distance it varies in, a share of a lengthscale.
    assert_near(actual, expected.swapaxes(0, 1), max(5 * MEAN[method], 1e-7), case.scale)


@each_case
@each_method
def test_an_update_equals_a_fresh_fit(name, method, tmp_path):
    case = CASES[name]
    gp = case.fit(method, slice(600))
    for rows in (slice(600, 601), slice(601, None)):
        gp = reloaded(gp, tmp_path)
        noise = None if case.noise is None else case.noise[rows]
        assert gp.update(case.X[rows], case.y[rows], noise) is gp
    assert gp.kernel_ == case.kernel
    assert len(gp.labels_) == len(case.X)
    assert_predicts_as(gp, case, method)
    fresh = fitted(name, method).predict(case.queries)
    assert_near(
        gp.predict(case.queries), fresh, MEAN["dense" if method == "local" else method], case.scale
    )


@pytest.mark.parametrize("method", ["exact", "refined"])
def test_an_update_may_cross_the_dense_limit(method):
    case = CASES["two_outputs"]
    gp = fixed(case.kernel, method).set_params(dense_limit=650).fit(case.X[:650], case.y[:650])
    assert gp.refinement_.method == "dense"
    assert gp.update(case.X[650:], case.y[650:]).refinement_.method == method
    assert_predicts_as(gp, case, method)


@each_method
def test_each_output_is_predicted_as_it_would_be_alone(method):
    case = CASES["two_outputs"]
    mean, std = fitted("two_outputs", method).predict(case.queries, True)
    alone = fixed(case.kernel, method).fit(case.X, case.y[:, 1]).predict(case.queries, True)
    assert_near(mean[:, 1], alone[0], MEAN["dense" if method == "local" else method], case.scale[1])
    assert_close(std[:, 1], alone[1], 1e-10)


@each_case
@pytest.mark.parametrize("method", ["dense", "local"])
def test_the_exact_likelihood_and_its_gradient_are_scikit_learns(name, method):
    case, gp = CASES[name], fitted(name, method)
    value, theta = gp.log_marginal_likelihood(covariance="exact"), case.kernel.theta + 0.2
    assert (value.covariance, value.n_rows) == ("exact", len(case.X))
    assert_close(value, case.peer.log_marginal_likelihood(), 1e-12)
    actual = gp.log_marginal_likelihood(theta, True, "exact")
    for each, expected in zip(actual, case.peer.log_marginal_likelihood(theta, True), strict=True):
        assert_close(each, expected, 1e-10)


@each_case
def test_the_clustered_likelihood_is_that_of_the_fitted_clusters(name):
    case = CASES[name]
    gp = case.fit("dense", n_clusters=4)
    between = case.kernel(gp.representatives_, gp.representatives_)
    covariance = case.kernel(case.X) + np.diag(case.known_noise)
    clustered = reference.clustered_covariance(covariance, gp.labels_, between)
    loss = reference.gaussian_loss(clustered, (case.y - case.y.mean(axis=0)) / case.scale)
    assert_close(gp.log_marginal_likelihood(covariance="clustered"), -loss, 1e-12)


@each_case
def test_past_the_dense_limit_the_likelihood_is_conditional_and_near_the_exact(name):
    case = CASES[name]
    assert fitted(name, "dense").log_marginal_likelihood().covariance == "exact"
    value = fitted(name, "local").log_marginal_likelihood()
    assert (value.covariance, value.n_rows) == ("conditional", len(case.X))
    assert_close(value, case.peer.log_marginal_likelihood(), 0.01, case.y.size)


@each_case
@each_method
def test_every_answer_survives_saving(name, method, tmp_path):
    def answers(gp):
        queries = CASES[name].queries[:5]
        return [
            *gp.predict(queries, return_std=True),
            gp.predict(queries, return_cov=True)[1],
            *gp.predict_gradient(queries, return_std=True),
            *gp.predict_loo(return_std=True),
            gp.sample_y(queries, 3),
            *gp.log_marginal_likelihood(eval_gradient=True),
            gp.log_marginal_likelihood(covariance="clustered"),
        ]

    gp = fitted(name, method)
    for actual, expected in zip(answers(reloaded(gp, tmp_path)), answers(gp), strict=True):
        assert_close(actual, expected, 1e-12)


def test_refinement_does_not_stop_at_one_step_when_a_few_rows_lie_far_from_the_rest():
    rng, shape = np.random.default_rng(0), (5000, 2)
    is_far = rng.random((5000, 1)) < 0.03
    X = np.where(is_far, rng.uniform(-3, 3, shape), rng.normal(0, 0.05, shape))
    y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.05 * rng.normal(size=5000)
    kernel = Matern(1.0, nu=1.5) + WhiteKernel(0.01)
    refined, dense = (fixed(kernel, way).fit(X[:3000], y[:3000]) for way in ("refined", "dense"))
    assert rms(refined.predict(X[3000:]) - dense.predict(X[3000:])) < 2e-3 * y.std()


def test_a_constant_output_costs_refinement_no_steps():
    case = CASES["two_outputs"]
    y = np.column_stack([case.y[:, 0], np.ones(len(case.y))])
    alone, both = (fixed(case.kernel, "refined").fit(case.X, each) for each in (y[:, 0], y))
    assert both.refinement_.iterations == alone.refinement_.iterations
