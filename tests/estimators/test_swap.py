"""With scikit-learn's arguments, `NuGPR` gives scikit-learn's answers, under any kernel."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from nugpr_numba import NuGPR, UnsupportedKernelError
from tests import reference
from tests.fits import fixed, reloaded
from tests.inputs.regimes import LARGE, SMALL, across, assert_same, moments, sample
from tests.tolerances import assert_close

X, y, QUERIES = sample(50)


class Homemade(sk.RBF):
    """It equals its parent, but is called as it is, since its formula could be anything."""


class Rounded(sk.Matern):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(np.round(X), None if Y is None else np.round(Y), eval_gradient)


KERNELS = {
    "compiled": 1.0 * sk.RBF([1.0, 1.0]),
    "noisy": 1.0 * sk.Matern(nu=2.5) + sk.WhiteKernel(0.01, (1e-9, 1.0)),
    "subclass": 1.0 * Rounded(nu=2.5) + sk.WhiteKernel(0.1),
    "power": (1.0 * sk.RationalQuadratic(alpha_bounds="fixed") + sk.WhiteKernel(0.01)) ** 2,
    "any_nu": sk.Matern(2.0, "fixed", nu=0.8) * 1.0,
    "pairwise": sk.PairwiseKernel(0.3, "fixed", metric="laplacian") * 1.0,
    "varying_noise": 1.0 * sk.RBF() + sk.WhiteKernel(0.01) * sk.DotProduct(1.0, "fixed"),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_fit_and_its_attributes_are_scikit_learns(name):
    options = {"alpha": np.linspace(1e-3, 3e-3, 50), "normalize_y": name != "power"}
    ours, theirs = (
        make(KERNELS[name], **options).fit(X, y) for make in (NuGPR, GaussianProcessRegressor)
    )
    assert_close(ours.kernel_.theta, theirs.kernel_.theta, 1e-3, 1.0)
    theirs.set_params(kernel=ours.kernel_, optimizer=None).fit(X, y)
    assert_same(moments(ours, QUERIES), moments(theirs, QUERIES), 1e-8)
    assert_close(*(each.predict(QUERIES, return_cov=True)[1] for each in (ours, theirs)), 1e-8)
    for attribute in ("alpha_", "L_", "log_marginal_likelihood_value_", "_y_train_std"):
        assert_close(getattr(ours, attribute), np.squeeze(getattr(theirs, attribute)), 1e-8)
    theta = ours.kernel_.theta + 0.3
    gradients = (each.log_marginal_likelihood(theta, True)[1] for each in (ours, theirs))
    assert_close(*gradients, 1e-8)


@pytest.mark.parametrize("trend", [None, "linear"])
def test_a_called_kernel_gives_every_answer_of_its_compiled_twin(trend):
    both, weights = np.column_stack([y, y**2]), np.linspace(0.5, 2.0, 50)
    called, compiled = (
        fixed(2.0 * kind([1.0, 1.5]) + sk.WhiteKernel(0.05), "dense", trend=trend)
        .fit(X[:45], both[:45], sample_weight=weights[:45])
        .update(X[45:], both[45:], sample_weight=weights[45:])
        for kind in (Homemade, sk.RBF)
    )
    questions = (
        lambda gp: gp.predict(QUERIES, return_std=True, include_noise=False),
        lambda gp: gp.predict(QUERIES, return_cov=True),
        lambda gp: gp.predict_gradient(QUERIES, return_std=True),
        lambda gp: gp.predict_loo(return_std=True),
        lambda gp: gp.log_marginal_likelihood(eval_gradient=True),
        lambda gp: [gp.sample_y(QUERIES[:5], 3), gp.noise_variance_],
    )
    for ask in questions:
        for actual, expected in zip(ask(called), ask(compiled), strict=True):
            assert_close(actual, expected, 1e-7)


def test_the_gradient_of_a_called_likelihood_on_the_noise_floor():
    gp = fixed(1e4 * Homemade(0.7) + sk.WhiteKernel(1e-9), "dense").fit(X, y)
    assert gp.jitter_ > 0
    expected = reference.gradient(gp.log_marginal_likelihood, gp.kernel_.theta, 1e-3)
    assert_close(gp.log_marginal_likelihood(eval_gradient=True)[1], expected, 1e-6)


def test_a_called_kernel_gets_a_noise_term_and_stops_at_the_dense_limit():
    gp = NuGPR(1.0 * Homemade(), dense_limit=50).fit(X, y)
    assert gp.noise_variance_ == pytest.approx(0.01, rel=0.5)
    with pytest.raises(UnsupportedKernelError, match=r"51 rows, and past dense_limit=50.*Homemade"):
        gp.update(X[:1], y[:1])


@pytest.mark.parametrize("name", ["subclass", "power", "any_nu", "pairwise"])
def test_a_called_kernel_pickles_whole_and_is_saved_unless_it_is_the_users_code(name, tmp_path):
    gp = fixed(KERNELS[name], "dense", alpha=0.01).fit(X, y)
    twins = [pickle.loads(pickle.dumps(gp))]
    if name == "subclass":
        with pytest.raises(UnsupportedKernelError, match=r"Rounded.*Use pickle"):
            gp.save(tmp_path / "model.npz")
        assert not list(tmp_path.iterdir())
    else:
        twins.append(reloaded(gp, tmp_path))
    for twin in twins:
        assert twin.kernel_ == gp.kernel_
        np.testing.assert_array_equal(moments(twin, QUERIES), moments(gp, QUERIES))


@across(SMALL, LARGE)
@pytest.mark.parametrize("kernel", ["auto", 1.0 * sk.RBF()], ids=str)
def test_alpha_is_all_the_noise_and_any_optimiser_runs_at_any_size(regime, kernel, tmp_path):
    X, y, queries = sample(regime.rows)
    starts = []

    def optimizer(objective, start, bounds):
        starts.append(start)
        found = minimize(objective, start, jac=True, bounds=bounds, method="TNC", tol=1e-3)
        return found.x, found.fun

    options = {"kernel": kernel, "alpha": 0.01}
    ours = regime.fit(X, y, options)
    given = regime.fit(X, y, options | {"optimizer": optimizer, "n_restarts_optimizer": 1})
    assert len(starts) == 2 and given.noise_variance_ == 0 and "White" not in str(given.kernel_)
    assert_same(moments(given, queries), moments(ours, queries), 0.1)
    assert reloaded(given, tmp_path).optimizer == "fmin_l_bfgs_b"


@pytest.mark.filterwarnings("ignore::nugpr_numba.NuGPRWarning")
def test_random_starts_leave_a_poor_optimum():
    stuck = NuGPR(sk.RBF(1e-3, (1e-3, 10.0)), alpha=0.01)
    poor = stuck.fit(X, y).log_marginal_likelihood_value_
    assert stuck.set_params(n_restarts_optimizer=5).fit(X, y).log_marginal_likelihood() > poor + 20


def test_update_needs_the_noise_of_new_rows_if_alpha_was_for_each_row():
    options = {"optimizer": None, "normalize_y": False}
    gp = NuGPR(sk.RBF(), alpha=np.full(45, 0.02), **options).fit(X[:45], y[:45])
    with pytest.raises(ValueError, match="update needs noise_variance"):
        gp.update(X[45:], y[45:])
    shared = NuGPR(sk.RBF(), alpha=0.02, **options).fit(X[:45], y[:45]).update(X[45:], y[45:])
    assert_same(moments(gp.update(X[45:], y[45:], 0.02), QUERIES), moments(shared, QUERIES), 1e-12)


def test_alpha_and_the_factor_past_the_dense_limit():
    X, y, _ = sample(450)
    fits = {name: fixed(KERNELS["noisy"], name).fit(X, y) for name in ("dense", "refined", "local")}
    assert_close(fits["refined"].alpha_, fits["dense"].alpha_, 1e-6)
    assert not hasattr(fits["refined"], "L_") and not hasattr(fits["local"], "alpha_")
    assert not hasattr(fits["dense"], "trend_coef_")


def test_the_prior_before_a_fit():
    kernel = 2.0 * sk.RBF() + sk.WhiteKernel(0.5)
    gp = NuGPR(kernel, n_targets=2)
    mean, covariance = gp.predict(QUERIES, return_cov=True)
    assert mean.shape == (30, 2) and not mean.any()
    assert_close(covariance[..., 1], kernel(QUERIES), 1e-14)
    assert_close(gp.predict(QUERIES, True, include_noise=False)[1] ** 2, mean + 2.0, 1e-14)
    assert_close(np.cov(gp.sample_y(QUERIES, 20_000)[:, 1]), kernel(QUERIES), 0.05)
    for without_prior in (NuGPR(), NuGPR(kernel, trend="linear")):
        with pytest.raises(NotFittedError, match="only a kernel object without a trend"):
            without_prior.predict(QUERIES)


@pytest.mark.parametrize("copies", [True, False])
def test_copy_X_train(copies):
    gp = fixed(sk.RBF(), "dense", copy_X_train=copies).fit(X, y)
    assert np.shares_memory(gp.X_train_, X) != copies


@pytest.mark.parametrize("targets", [y, np.column_stack([y, 5 * y])], ids=["one", "two"])
def test_intervals_and_quantiles(targets):
    gp = fixed(KERNELS["noisy"], "dense").fit(X, targets)
    predicted = norm(*gp.predict(QUERIES, return_std=True))
    expected = np.stack([predicted.ppf(level) for level in (0.05, 0.5, 0.95)], axis=-1)
    assert_close(gp.predict_quantiles(QUERIES, [0.05, 0.5, 0.95]), expected, 1e-14)
    assert_close(gp.predict_interval(QUERIES, 0.9), expected[..., ::2], 1e-14)
    assert_close(gp.predict_interval(QUERIES), np.stack(predicted.interval(0.95), -1), 1e-14)


def hill(a, b):
    return -((a - 0.7) ** 2) - (b + 1) ** 2


@pytest.mark.filterwarnings("ignore:Non-float parameters")
@pytest.mark.parametrize("bounds", [(-3.0, 3.0), (-3, 3, int)], ids=["real", "whole"])
def test_as_the_surrogate_of_bayesian_optimization(bounds):
    search = pytest.importorskip("bayes_opt").BayesianOptimization(
        hill,
        {"a": (-3.0, 3.0), "b": bounds},
        random_state=0,
        verbose=0,
    )
    theirs = search._gp
    search._gp = NuGPR(**theirs.get_params(deep=False))
    search.maximize(init_points=10, n_iter=3 if len(bounds) == 2 else 1)
    rows, values = search.space.params, search.space.target
    ours = search._gp.fit(rows, values)
    theirs.set_params(kernel=ours.kernel_, optimizer=None).fit(rows, values)
    assert_same(moments(ours, QUERIES), moments(theirs, QUERIES), 1e-6)
    pickled = pickle.loads(pickle.dumps(ours))  # Their wrapper pickles as it was before the fit.
    assert_same(moments(pickled, QUERIES), moments(ours, QUERIES), 1e-9)
    assert len(bounds) == 3 or search.max["target"] > -0.2
