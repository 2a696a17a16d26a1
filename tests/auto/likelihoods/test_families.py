"""Each likelihood against SciPy's densities, finite differences and plain quadrature."""

import numpy as np
import pytest
from hypothesis import given
from scipy.special import logsumexp
from scipy.stats import norm

from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from tests.auto.likelihoods import reference
from tests.reference import derivative
from tests.strategies import seeds
from tests.tolerances import assert_close

each_likelihood = pytest.mark.parametrize("name", LIKELIHOODS)


def case(name, seed):
    rng = np.random.default_rng(seed)
    latent = 1.5 * rng.normal(size=(12, 3 if name == "softmax" else 1))
    noise = rng.uniform(0.05, 1, 12)
    return reference.draw(name, latent, noise, rng), latent, noise, rng


@each_likelihood
@given(seed=seeds)
def test_the_density_and_its_derivatives(name, seed):
    (y, latent, noise, rng), likelihood = case(name, seed), LIKELIHOODS[name]
    expected = reference.LOG_DENSITIES[name](y, latent, noise)
    assert_close(likelihood.log_density(y, latent, noise), expected, 1e-11)
    gradients, hessians = reference.slopes_and_hessians(name, y, latent, noise)
    slope, curvature = likelihood.derivatives(y, latent, noise)
    assert_close(slope, gradients, 1e-7)
    assert (curvature > 0).all()
    assert (curvature >= np.linalg.eigvalsh(hessians)[:, -1] - 1e-5 * curvature.max()).all()
    if name != "student":
        vectors = rng.normal(size=y.shape)
        slack = likelihood.slack(latent, vectors)
        product = curvature[:, None] * vectors - (0 if slack is None else slack)
        assert_close(product, np.einsum("iab,ib->ia", hessians, vectors), 1e-5, curvature.max())


@pytest.mark.parametrize("name", ["gaussian", "poisson", "negative_binomial", "bernoulli"])
@given(seed=seeds)
def test_the_score_integrates_over_the_latent_value(name, seed):
    y, mean, noise, rng = case(name, seed)
    variance, grid = rng.uniform(0.01, 1.0, len(y)), np.linspace(-9, 9, 1801)
    latent = mean + np.sqrt(variance)[:, None] * grid
    flat = (np.repeat(y, len(grid), 0), latent.reshape(-1, 1), np.repeat(noise, len(grid)))
    terms = reference.LOG_DENSITIES[name](*flat).reshape(latent.shape) + norm.logpdf(grid)
    expected = -logsumexp(terms, axis=1, b=grid[1] - grid[0])
    assert_close(LIKELIHOODS[name].score(y, mean, variance, noise).loss, expected, 1e-4, 1.0)


@each_likelihood
@given(seed=seeds)
def test_the_slopes_of_the_score(name, seed):
    (y, mean, noise, rng), score = case(name, seed), LIKELIHOODS[name].score
    variance, direction = rng.uniform(0.01, 0.5, len(y)), rng.normal(size=y.shape)
    scored = score(y, mean, variance, noise)
    for actual, moved in (
        ((scored.grad_mean * direction).sum(1), lambda h: (mean + h * direction, variance, noise)),
        (scored.grad_variance, lambda h: (mean, variance + h, noise)),
        (scored.grad_log_noise, lambda h: (mean, variance, noise * np.exp(h))),
    ):
        expected = derivative(lambda h, moved=moved: score(y, *moved(h)).loss)
        assert_close(actual, expected, 1e-3, 1 + np.abs(expected))
