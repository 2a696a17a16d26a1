"""Laplace's method on the engine, against the dense reference."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from sklearn.gaussian_process import GaussianProcessClassifier

from nugpr_numba import NotConvergedWarning, NuGPR
from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.likelihoods import laplace
from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped.predictor import condition
from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import LocalExecutor
from tests.auto.likelihoods import reference
from tests.auto.warped.problems import random_structure
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

EXECUTOR, SETTINGS = LocalExecutor(CpuBackend(1), 1), Settings.check(NuGPR().get_params())


class Problem:
    def __init__(self, name, seed, rows=200, log_variance=None):
        rng, outputs = np.random.default_rng(seed), 3 if name == "softmax" else 1
        structure, design = random_structure(rng, rows + 20, outputs=outputs)
        if log_variance is not None:
            structure = structure.at(
                structure.parameters | {"log_variances": np.full(2, log_variance)}
            )
        self.name, self.structure, kernel = name, structure, structure.kernel()
        self.made, self.new = (
            structure.apply(design, each) for each in np.split(np.arange(rows + 20), [rows])
        )
        self.K, self.between = (
            kernel(self.made.features),
            kernel(self.made.features, self.new.features),
        )
        latent = self.made.trend + np.sin(self.made.features[:, :outputs])
        self.y = reference.draw(name, latent, self.made.noise, rng)
        self.weights = rng.uniform(0.5, 2.0, rows)

    def solve(self, **settings):
        nothing, likelihood = np.zeros(len(self.y)), LIKELIHOODS[self.name]
        targets = Targets(likelihood, self.y, self.weights, nothing, nothing)
        operands = (self.structure, None, self.made, targets, likelihood.guess(self.y), Progress())
        with EXECUTOR.backend.session():
            predictor, mode = condition(EXECUTOR, replace(SETTINGS, **settings), *operands)
            return mode, predictor.latent(EXECUTOR, self.new)

    def expected(self):
        trend, noise = self.made.trend, self.made.noise
        mode, curvature = reference.mode(self.name, self.K, self.y, trend, noise, self.weights)
        gradients = (
            self.weights[:, None] * reference.slopes_and_hessians(self.name, self.y, mode, noise)[0]
        )
        variance = reference.variance(self.K, self.between, self.structure.signal, curvature)
        return mode, self.new.trend + self.between.T @ gradients, variance


def test_the_reference_is_scikit_learns_classifier():
    problem = Problem("bernoulli", 0)
    X, y, ones = problem.made.features, problem.y, np.ones(len(problem.y))
    peer = GaussianProcessClassifier(problem.structure.kernel(), optimizer=None).fit(X, y[:, 0])
    mode, curvature = reference.mode("bernoulli", problem.K, y, 0 * y, ones, ones)
    inner = peer.base_estimator_
    assert_close(mode[:, 0], np.log(inner.pi_ / (1 - inner.pi_)), 1e-5)
    whitened = np.linalg.solve(inner.L_, inner.W_sr_[:, None] * problem.between)
    variance = reference.variance(problem.K, problem.between, problem.structure.signal, curvature)
    assert_close(variance, problem.structure.signal - (whitened**2).sum(axis=0), 1e-5)


@pytest.mark.parametrize("name", sorted(set(LIKELIHOODS) - {"gaussian"}))
@fewer_examples(8)
@given(seed=seeds)
def test_the_mode_and_the_variance_are_those_of_dense_laplace(name, seed):
    problem = Problem(name, seed)
    (mode, found), (expected_mode, mean, variance) = problem.solve(), problem.expected()
    assert_close(mode, expected_mode, 1e-4, 1.0)
    assert_close(found.mean, mean, 1e-4, 1.0)
    if name != "softmax":  # Its classes share one variance, from a bound on their curvatures.
        assert_close(found.variance, variance, 1e-4)


@pytest.mark.parametrize("name", ["bernoulli", "poisson", "softmax"])
def test_past_the_dense_limit_it_stays_well_within_its_own_error_bars(name):
    problem = Problem(name, 0, rows=600)
    (_, found), (_, dense) = problem.solve(dense_limit=0, posterior="local"), problem.solve()
    assert np.sqrt(np.mean((found.mean - dense.mean) ** 2 / dense.variance[:, None])) < 0.15
    assert_close(found.variance, dense.variance, 0.1, dense.variance)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("bernoulli", lambda x: x[:, :1] > np.median(x[:, 0])),
        ("softmax", lambda x: np.eye(3)[np.digitize(x[:, 0], np.quantile(x[:, 0], [0.3, 0.6]))]),
        ("poisson", lambda x: 0 * x[:, :1]),
        ("negative_binomial", lambda x: 0 * x[:, :1]),
        ("poisson", lambda x: np.rint(1e9 * np.exp(np.sin(x[:, :1])))),
        ("negative_binomial", lambda x: np.rint(1e9 * np.exp(np.sin(x[:, :1])))),
    ],
)
def test_it_converges_on_separable_classes_on_zeros_and_on_huge_counts(name, make):
    problem = Problem(name, 1, log_variance=6.0)
    problem.y = make(problem.made.features).astype(float)
    mode = problem.solve()[0]
    slope, curvature = LIKELIHOODS[name].derivatives(problem.y, mode, problem.made.noise)
    # At the mode, Newton's step is zero.
    pull = problem.K @ (problem.weights[:, None] * slope) - (mode - problem.made.trend)
    step = np.linalg.solve(np.eye(len(mode)) + problem.K * problem.weights * curvature, pull)
    assert np.abs(step).max() < 1e-3


def test_it_warns_if_it_stops_short(monkeypatch):
    monkeypatch.setattr(laplace, "MOST_STEPS", 1)
    with pytest.warns(NotConvergedWarning, match="poisson"):
        Problem("poisson", 0).solve()
