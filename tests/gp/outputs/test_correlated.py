"""Correlated outputs give what dense NumPy gives, and learn one output from another."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from nugpr_numba import NotConvergedWarning, NuGPR, OutlierWarning
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.parameters import unit_kernel
from nugpr_numba.gp.outputs.likelihood import Block, evaluate
from nugpr_numba.gp.outputs.parameters import Parameters
from nugpr_numba.gp.tuning import Tuning
from profiling.suites.simulators import SIMULATORS, borehole, two_fidelities
from tests.gp.outputs.reference import Dense, table
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

NEW = np.random.default_rng(1).uniform(-2.5, 2.5, (6, 3))
# As a fraction of each output's spread. Round-off is magnified by the signal over the noise.
EXACT = 1e-6


def correlated(**settings):
    return NuGPR(outputs="correlated", **settings)


def assert_is_dense(gp, dense, X, tolerance=EXACT):
    spread = np.nanstd(dense.y, axis=0)
    for include_noise in (True, False):
        mean, joint = dense.posterior(X, include_noise)
        covariance = np.einsum("ipjp->ijp", joint)
        answers = (
            gp.predict(X, True, False, include_noise),
            gp.predict(X, False, True, include_noise),
        )
        assert_close(answers[0][0], mean, tolerance, spread)
        assert_close(answers[0][1] ** 2, np.einsum("iip->ip", covariance), tolerance, spread**2)
        assert_close(answers[1][1], covariance, tolerance, spread**2)


@fewer_examples(4)
@given(seeds, st.integers(8, 30), st.integers(2, 6), st.integers(1, 3), st.booleans())
@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.OutlierWarning")
def test_every_answer_is_that_of_dense_numpy(seed, rows, outputs, columns, is_weighted):
    (X, y), rng = table(rows, outputs, seed, columns), np.random.default_rng(seed)
    weights = rng.uniform(0.3, 3, rows) if is_weighted else None
    known = rng.uniform(0, 1e-8, rows) * is_weighted
    gp = correlated().fit(X, y, sample_weight=weights, noise_variance=known)
    dense, spread = Dense(gp, X, y, weights, known), np.nanstd(y, axis=0)
    assert_is_dense(gp, dense, np.vstack([NEW[:, :columns], X[:2], X[:1]]))
    if not is_weighted:  # The known noise of a missing value is not a part of its std.
        for actual, expected in zip(gp.predict_loo(True), dense.leave_one_out(), strict=True):
            assert_close(actual, expected, EXACT, spread)


@pytest.mark.parametrize("settings", [{}, {"dense_limit": 0}])
def test_gradients_are_the_slopes_of_the_predictions(settings):
    X, y = table(20, 3, 0)
    gp, steps = correlated(**settings).fit(X, y), 1e-5 * np.eye(2)
    rises = [np.subtract(*(gp.predict(NEW[:, :2] + each, True) for each in (h, -h))) for h in steps]
    slopes = np.stack(rises, axis=2) / 2e-5
    assert_close(gp.predict_gradient(NEW[:, :2], True), slopes, 1e-5, np.nanstd(y, axis=0))


@pytest.mark.parametrize(
    ("posterior", "tolerance"), [("exact", 1e-5), ("auto", 0.005), ("local", 0.03)]
)
def test_past_the_dense_limit_it_is_near_the_dense_answer(posterior, tolerance):
    X, y = table(250, 3, 2)
    gp = correlated(dense_limit=0, posterior=posterior).fit(X, y)
    assert gp.refinement_.method != "dense"
    assert_is_dense(gp, Dense(gp, X, y), 0.7 * NEW[:, :2], tolerance)


@pytest.mark.parametrize(
    ("settings", "dense_draws", "tolerance"), [({}, 2048, 0.03), ({"dense_limit": 0}, 0, 0.05)]
)
@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_are_joint_across_rows_and_outputs(settings, dense_draws, tolerance, include_noise):
    (X, y), gp = table(25, 3, 3), correlated(**settings)
    gp._tuning = Tuning(dense_draws=dense_draws)
    draws = gp.fit(X, y).sample_y(NEW[:, :2], 30_000, include_noise=include_noise).reshape(18, -1)
    mean, joint = Dense(gp, X, y).posterior(NEW[:, :2], include_noise)
    stds = np.sqrt(joint.reshape(18, 18).diagonal())
    assert_close(draws.mean(axis=1), mean.ravel(), tolerance, stds)
    assert_close(np.cov(draws), joint.reshape(18, 18), tolerance, np.outer(stds, stds))


@pytest.mark.parametrize(("settings", "tolerance"), [({}, EXACT), ({"dense_limit": 0}, 1e-3)])
def test_an_update_conditions_on_all_rows(settings, tolerance):
    X, y = table(28, 2, 4)
    y[20:, 0] = np.nan
    gp = correlated(**settings).fit(X[:20], y[:20]).update(X[20:], y[20:])
    assert_is_dense(gp, Dense(gp, X, y, first_rows=20), NEW[:, :2], tolerance)
    np.testing.assert_array_equal(gp.y_train_, y)


@fewer_examples(4)
@given(seeds, st.integers(1, 3), st.booleans())
def test_the_loss_and_its_gradient(seed, outputs, learns_noise):
    (X, y), rng = table(9, outputs, seed), np.random.default_rng(seed)
    y, weights = y / np.nanmax(np.abs(y), axis=0), rng.uniform(0.5, 2, 9)
    X[1] = X[0]
    known, varies = rng.uniform(0.1, 0.2, y.shape), np.ones(2, bool)
    block = Block.of(ScaledData(X, y, np.zeros(9), weights), known, np.arange(9))
    free = Parameters(rng.integers(4, size=2), varies, rng.permutation(outputs), learns_noise)
    theta = free.pack(
        *(rng.normal(size=each) for each in ((2, 2), (3, outputs), (3, outputs, outputs)))
    )

    def loss(at):
        return evaluate(block, *free.unpack(at), varies)

    model = free.unpack(theta)[0]
    kernels = map(unit_kernel, model.families, model.weights)
    matrix = sum(np.kron(k(X), B) for k, B in zip(kernels, model.matrices, strict=True))
    matrix += np.kron(np.ones((9, 9)), np.eye(outputs)) + np.kron(np.diag(1 / weights), model.noise)
    matrix += np.diag(known.ravel() + model.floor)
    seen = np.flatnonzero(~np.isnan(y))
    expected = -multivariate_normal(cov=matrix[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])
    assert loss(theta)[0] + len(seen) * np.log(2 * np.pi) / 2 == pytest.approx(expected, 1e-9)
    slopes = [(loss(theta + h)[0] - loss(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert_close(loss(theta)[1], slopes, 1e-6)


@pytest.mark.parametrize("rows", [150, 2500])
def test_it_finds_negative_correlations_of_the_functions_and_of_the_noise(rows):
    rng = np.random.default_rng(0)
    X, shared = rng.uniform(-3, 3, (rows, 1)), rng.normal(0, 0.1, (rows, 1))
    y = np.sin(2 * X) * [1, -1] + shared * [1, 1] + rng.normal(0, 0.05, (rows, 2))
    y[X[:, 0] > 1, 1] = np.nan
    gp, beyond = correlated().fit(X, y * [1, 100]), np.linspace(1.5, 3, 20)[:, None]
    assert gp.output_correlation_[0, 1] < -0.9
    assert_close(
        gp.noise_covariance_ / np.outer([1, 100], [1, 100]), 0.01 + 0.0025 * np.eye(2), 0.3
    )
    assert_close(gp.predict(beyond)[:, 1], -100 * np.sin(2 * beyond[:, 0]), 0.12)


def test_ten_dear_runs_and_eighty_cheap_ones():
    new, errors, covered = SIMULATORS["borehole"].design(500, 99), [], []
    for seed in range(5):
        mean, std = correlated().fit(*two_fidelities(seed)).predict(new, return_std=True)
        errors.append(np.sqrt(np.mean((mean[:, 1] - borehole(new)) ** 2)) / borehole(new).std())
        covered.append(np.mean(np.abs(mean[:, 1] - borehole(new)) < 1.96 * std[:, 1]))
    assert np.median(errors) < 0.02 and np.mean(covered) > 0.88


def test_a_rare_output_among_many_rows_is_predicted_from_its_own_values_too():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (6000, 2))
    cheap = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])
    dear = 2 * cheap + np.sin(X[:, 0] + X[:, 1])
    y = np.column_stack([cheap, dear]) + rng.normal(0, 0.02, (6000, 2))
    y[60:, 1] = y[:60, 0] = np.nan
    mean, std = correlated(posterior="local").fit(X, y).predict(X[100:600], return_std=True)
    errors = mean[:, 1] - dear[100:600]
    assert np.sqrt(np.mean(errors**2)) < 0.1 and np.mean(np.abs(errors) < 2 * std[:, 1]) > 0.88


def test_unrelated_outputs_do_each_other_little_harm():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(0, 1, (2, 120, 1))
    truth = lambda X: np.hstack([np.sin(40 * X), X**2])  # noqa: E731
    y = truth(X) + rng.normal(size=(120, 2)) * [0.05, 0.001]
    errors = [
        np.std(NuGPR(outputs=outputs).fit(X, y).predict(new) - truth(new), axis=0)
        for outputs in ("correlated", "separate")
    ]
    assert (errors[0] < 1.5 * errors[1]).all()


def test_awkward_outputs():
    X, y = table(40, 2, 5, missing=0)
    single = np.where(np.arange(40) == 3, 7.0, np.nan)
    y = np.column_stack([np.full(40, 2.5), y, 3 - 2 * y[:, 0], single])
    X = np.column_stack([X + 1e9, np.ones(40)])
    mean, std = correlated().fit(X, y).predict(X, return_std=True)
    assert np.isfinite(std).all()
    assert_close(mean[:, [0, 4]], np.tile([2.5, 7.0], (40, 1)), 1e-3)
    assert_close(mean[:, 3], 3 - 2 * mean[:, 1], 1e-3, y[:, 3].std())


def test_outputs_whose_sum_has_no_noise():
    X, y = table(100, 1, 0, missing=0)
    y = y[:, 0] / y.std() + np.random.default_rng(0).normal(size=100)
    gp = correlated().fit(X, np.column_stack([y, X[:, 0] - y]))
    assert gp.n_iter_ < 100
    assert_close(gp.predict(0.7 * NEW[:, :2]).sum(axis=1), 0.7 * NEW[:, 0], 1e-3)


def test_duplicate_rows_do_not_hide_the_noise():
    X, y = table(40, 2, 6)
    once, twice = (correlated().fit(np.tile(X, (n, 1)), np.tile(y, (n, 1))) for n in (1, 2))
    assert_close(twice.noise_variance_, 2 * once.noise_variance_, 0.2, 2 * once.noise_variance_)


def test_it_warns_of_an_outlier_and_of_too_few_steps():
    X, y = table(80, 2, 7)
    with pytest.warns(NotConvergedWarning, match="max_iter=1"):
        assert not correlated(max_iter=1).fit(X, y).converged_
    y[50, 1] = 100 * np.nanmax(np.abs(y[:, 1]))
    with pytest.warns(OutlierWarning, match="row 50"):
        correlated().fit(X, y)
