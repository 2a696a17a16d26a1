"""The additive GP's loss is the dense one, and its derivatives are the finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from nugpr_numba.auto.exact.blocks import blocks
from nugpr_numba.auto.exact.covariance import Points
from nugpr_numba.auto.exact.likelihood import evaluate
from nugpr_numba.auto.exact.sites import Sites
from nugpr_numba.auto.exact.training import Objective, Quadratic
from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from nugpr_numba.auto.likelihoods.targets import Targets
from tests.auto.exact import reference
from tests.auto.likelihoods.reference import draw
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

ROWS = 30


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + each) - function(point - each) for each in moves]) / (
        2 * step
    )


def gaussian(rng, outputs=1):
    y, known = rng.normal(size=(ROWS, outputs)), rng.exponential(0.1, ROWS)
    return Targets(LIKELIHOODS["gaussian"], y, rng.uniform(0.5, 2, ROWS), known, np.zeros(ROWS))


def dense(theta, features, targets):
    noise = reference.noise(theta, features) / targets.weights + targets.known_noise
    return reference.covariance(theta, features, features, is_same=True) + np.diag(noise)


@fewer_examples(3)
@given(seeds, st.sampled_from([1, 3]))
def test_the_loss_its_gradient_and_its_curvature(seed, outputs):
    rng = np.random.default_rng(seed)
    (basis, prior, parts), targets = reference.random_model(rng, ROWS), gaussian(rng, outputs)
    features, theta = basis.features(basis.training), prior.hyperparameters(parts)
    found = evaluate(Points(features, theta), targets, Sites.first(targets))

    def matrix(vector):
        return dense(theta.at(vector), features, targets)

    def loss(vector):
        logs = multivariate_normal(cov=matrix(vector)).logpdf(targets.y.T)
        return -np.sum(logs) - targets.y.size * np.log(2 * np.pi) / 2

    assert_close(found.loss, loss(theta.vector()), 1e-7)
    assert_close(found.gradient, differences(loss, theta.vector()), 1e-6)
    inverse = np.linalg.inv(matrix(theta.vector()))
    moves = differences(matrix, theta.vector()) @ inverse @ targets.y
    information = np.einsum("aio,ij,bjo->ab", moves, inverse, moves, optimize=True) / 2
    assert_close(found.root.T @ found.root, information, 1e-6)


@fewer_examples(3)
@given(seeds, st.sampled_from([30, 24]))
def test_the_gradient_through_the_prior_and_over_blocks(seed, exact_rows):
    rng = np.random.default_rng(seed)
    (basis, prior, parts), targets = reference.random_model(rng, ROWS), gaussian(rng)
    objective = Objective(basis.features(basis.training), [targets], prior, 1)
    given = [Sites.first(targets)], blocks(ROWS, exact_rows)
    expected = differences(lambda each: objective.at(each, *given).loss, parts)
    assert_close(objective.at(parts, *given).gradient, expected, 1e-6)


@pytest.mark.parametrize("name", ["bernoulli", "negative_binomial"])
@fewer_examples(2)
@given(seed=seeds)
def test_settled_sites_have_the_moments_and_the_evidence_of_expectation_propagation(name, seed):
    rng, likelihood, grid = np.random.default_rng(seed), LIKELIHOODS[name], np.linspace(-9, 9, 601)
    basis, prior, parts = reference.random_model(rng, ROWS)
    features, theta = basis.features(basis.training), prior.hyperparameters(parts / 2)
    y = draw(name, rng.normal(size=(ROWS, 1)), np.full(ROWS, 0.2), rng)
    targets = Targets(likelihood, y, np.ones(ROWS), np.zeros(ROWS), rng.normal(0, 0.3, ROWS))
    sites = Sites.first(targets)
    for _ in range(40):
        found = evaluate(Points(features, theta), targets, sites)
        sites = found.sites

    def tilted(vector):
        """Each cavity times its likelihood on a grid, and the evidence under these fixed sites."""
        own, values = theta.at(vector), sites.values[:, 0]
        matrix = reference.covariance(own, features, features, True) + np.diag(1 / sites.precisions)
        inverse = np.linalg.inv(matrix)
        total, errors = 1 / inverse.diagonal(), inverse @ values / inverse.diagonal()
        latent = (values - errors)[:, None] + np.sqrt(total - 1 / sites.precisions)[:, None] * grid
        noise = reference.noise(own, features)
        logs = [
            likelihood.log_density(y, (each + targets.offset)[:, None], noise) for each in latent.T
        ]
        mass = np.exp(np.transpose(logs) - grid**2 / 2)
        of_sites = np.sum(errors**2 / total + np.log(total)) / 2
        evidence = (
            multivariate_normal(cov=matrix).logpdf(values) + np.log(mass.sum(1)).sum() + of_sites
        )
        posterior_mean = values - inverse @ values / sites.precisions
        return evidence, (mass * latent).sum(1) / mass.sum(1), posterior_mean

    _, tilted_mean, posterior_mean = tilted(theta.vector())
    assert_close(tilted_mean, posterior_mean, 1e-3, 1.0)
    direction = rng.normal(size=len(found.gradient))
    slope = differences(lambda t: -tilted(theta.vector() + t * direction)[0], np.zeros(1))
    assert_close(found.gradient @ direction, slope[0], 1e-3, np.linalg.norm(found.gradient))


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_a_step_is_newtons_for_a_long_table_and_for_a_wide_one(shape):
    rng = np.random.default_rng(0)
    root, (gradient, stiffness, bend) = rng.normal(size=shape), rng.random((3, shape[1]))
    curvature = root.T @ root + np.diag(stiffness)
    model = Quadratic(0.0, gradient, root, stiffness, bend, [])
    assert_close(model.step(0.3), -np.linalg.solve(curvature + np.diag(bend + 0.3), gradient), 1e-9)
    assert_close(model.freedom(), np.trace(np.linalg.solve(curvature, root.T @ root)), 1e-9)


@given(st.integers(1, 900), st.booleans())
def test_blocks_cover_every_row(count, is_placed):
    coords = np.random.default_rng(count).normal(size=(count, 2)) if is_placed else None
    found = blocks(count, 200, coords)
    assert set(np.concatenate(found)) == set(range(count))
    assert all(len(set(each)) == len(each) <= 200 for each in found)
