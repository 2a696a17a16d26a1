"""The additive GP's answers are those of dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.auto.exact import draws
from nugpr_numba.auto.exact import surroundings as exact_surroundings
from nugpr_numba.auto.exact.covariance import Points
from nugpr_numba.auto.exact.posterior import ExactGP
from nugpr_numba.auto.exact.surroundings import Surroundings
from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.backends.numpy import NumpyBackend
from nugpr_numba.parallel.executors import LocalExecutor
from tests.auto.exact import reference
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

ON_NUMPY = LocalExecutor(NumpyBackend(1), 1)


class Case:
    """The new rows hold levels that the training rows lack."""

    def __init__(self, seed, rows, outputs=1, factors=1, executor=ON_NUMPY):
        rng = np.random.default_rng(seed)
        basis, prior, parts = reference.random_model(rng, rows)
        theta, self.new = prior.hyperparameters(parts), reference.random_inputs(rng, 40, levels=6)
        values, noise = rng.normal(size=(rows, outputs)), rng.uniform(0.01, 1, (rows, factors))
        self.gp = ExactGP.fit(executor, basis, theta, rng.normal(size=outputs), values, noise)
        old, new = basis.features(basis.training), basis.features(self.new)
        self.K = reference.covariance(theta, old, old, is_same=True)
        self.between = reference.covariance(theta, old, new)
        self.prior = reference.covariance(theta, new, new, is_same=True)
        self.new_noise = reference.noise(theta, new)

    def given(self, rows, between, prior):
        """Return the means, and the covariance averaged over the outputs."""
        gp, means, covariances = self.gp, [], []
        for y, noise in zip(gp.values.T, np.broadcast_to(gp.noise, gp.values.shape).T, strict=True):
            weights = np.linalg.solve((self.K + np.diag(noise))[np.ix_(rows, rows)], between[rows])
            means.append(y[rows] @ weights)
            covariances.append(prior - between[rows].T @ weights)
        return np.transpose(means) + gp.bias, np.mean(covariances, axis=0)


@pytest.mark.parametrize("executor", [ON_NUMPY, LocalExecutor(CpuBackend(2), 2)])
@fewer_examples(3)
@given(seeds, st.sampled_from([2, 30, 600]), st.sampled_from([(1, 1), (3, 1), (2, 2)]))
def test_predictions_and_leave_one_out(executor, seed, rows, shape):
    case, everyone = Case(seed, rows, *shape, executor), np.arange(rows)
    found = case.gp.latent(executor, case.new, True)
    mean, covariance = case.given(everyone, case.between, case.prior)
    assert_close(found.mean, mean, 1e-6)
    assert_close(found.variance, covariance.diagonal(), 1e-6)
    assert_close(found.noise, case.new_noise, 1e-8)

    found = case.gp.leave_one_out(executor, case.gp.basis.training, np.array([1]))
    mean, variance = case.given(everyone[everyone != 1], case.K[:, 1:2], case.K[1, 1])
    assert_close(found.mean, mean, 1e-6, 1.0)
    assert_close(found.variance, variance[0], 1e-6, 1.0)


@pytest.mark.parametrize("anchors", [40, 10])
def test_draws_have_the_posteriors_correlations(anchors, monkeypatch):
    monkeypatch.setattr(draws, "MOST_ANCHORS", anchors)
    case = Case(0, 8)
    _, covariance = case.given(np.arange(8), case.between, case.prior)
    stds, scores = np.sqrt(covariance.diagonal()), case.gp.draws(ON_NUMPY, case.new, 40_000, 0)
    assert_close(scores @ scores.T / 40_000, covariance / np.outer(stds, stds), 0.03, 1.0)


def test_a_training_row_has_the_signs_that_it_would_have_as_a_new_row():
    case, others = Case(0, 60), np.arange(1, 60)
    training, theta = case.gp.training_points, case.gp.theta

    def surroundings(rows):
        inverse = np.linalg.inv((case.K + np.diag(case.gp.noise[:, 0]))[np.ix_(rows, rows)])
        y, points = case.gp.values[rows, 0], Points(training.features[rows], theta)
        return Surroundings(points, y, inverse @ y, inverse.diagonal())

    factor = np.linalg.inv(np.linalg.cholesky(case.K + np.diag(case.gp.noise[:, 0])))
    with pytest.MonkeyPatch.context() as patch:  # What is typical moves a little with one row.
        patch.setattr(exact_surroundings, "typical_squares", lambda _: np.array([1.0, -1.0]))
        own = surroundings(np.arange(60)).of_own(np.array([0]), np.ones(1), factor)
        new = surroundings(others).of_new(Points(training.features[:1], theta), np.ones(1))
    assert_close(own, new, 1e-8)
