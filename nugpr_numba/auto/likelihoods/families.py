"""The likelihoods: real values, counts and classes."""

import math

import numpy as np
from scipy.special import betaln, expit, gammaln, log_expit, log_softmax, softmax

from nugpr_numba.auto.likelihoods.base import Likelihood, Scored

Array = np.ndarray
LARGEST_LOG_RATE = 50.0


class Additive(Likelihood):
    """y is the latent value plus a noise whose squared scale is ``noise``."""

    longest_step = math.inf

    def guess(self, y: Array) -> Array:
        return y

    def score(self, y: Array, mean: Array, variance: Array, noise: Array) -> Scored:
        """The latent value's variance adds to the squared scale, as is exact for a Gaussian."""
        total = variance + noise
        slope = self.derivatives(y, mean, total)[0]
        grad_total = (1 - (slope * (y - mean))[:, 0]) / (2 * total)
        return Scored(-self.log_density(y, mean, total), -slope, grad_total, grad_total * noise)


class Gaussian(Additive):
    name = "gaussian"

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        return -((y - latent)[:, 0] ** 2 / noise + np.log(2 * math.pi * noise)) / 2

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        return (y - latent) / noise[:, None], 1 / noise

    def pseudo_observations(
        self, y: Array, latent: Array, noise: Array, weights: Array
    ) -> tuple[Array, Array]:
        return y, noise / weights


class Student(Additive):
    """With four degrees of freedom, the usual choice for robust regression."""

    name, freedom = "student", 4.0

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        width = self.freedom * noise
        tail = (self.freedom + 1) / 2 * np.log1p((y - latent)[:, 0] ** 2 / width)
        return -tail - np.log(width) / 2 - betaln(0.5, self.freedom / 2)

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        """The true curvature is negative in the tails. This one gives reweighted least squares."""
        weight = (self.freedom + 1) / (self.freedom * noise + (y - latent)[:, 0] ** 2)
        return (y - latent) * weight[:, None], weight

    def pseudo_observations(
        self, y: Array, latent: Array, noise: Array, weights: Array
    ) -> tuple[Array, Array]:
        return y, 1 / (self.derivatives(y, latent, noise)[1] * weights)


class Poisson(Likelihood):
    """The latent value is the log of the expected count."""

    name = "poisson"
    has_noise = False

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        return (y * latent - np.exp(np.minimum(latent, LARGEST_LOG_RATE)) - gammaln(y + 1))[:, 0]

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        rate = np.exp(np.minimum(latent, LARGEST_LOG_RATE))
        return y - rate, rate[:, 0]

    def guess(self, y: Array) -> Array:
        return np.log(y + 0.2)


class NegativeBinomial(Poisson):
    """A count with mean ``m`` has the variance ``m + noise m^2``."""

    name = "negative_binomial"
    has_noise = True

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        count, size, odds = y[:, 0], 1 / noise, latent[:, 0] + np.log(noise)
        ways = -betaln(size, count + 1) - np.log(size + count)
        return ways + count * log_expit(odds) + size * log_expit(-odds)

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        odds, trials = latent + np.log(noise)[:, None], y + 1 / noise[:, None]
        slope = y * expit(-odds) - expit(odds) / noise[:, None]
        return slope, (trials * expit(odds) * expit(-odds))[:, 0]


class Bernoulli(Likelihood):
    """y is 0 or 1, and the latent value is the log odds of a 1."""

    name = "bernoulli"

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        return log_expit((2 * y - 1) * latent)[:, 0]

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        sign = 2 * y - 1
        return sign * expit(-sign * latent), (expit(latent) * expit(-latent))[:, 0]

    def guess(self, y: Array) -> Array:
        return np.zeros(y.shape)


class Softmax(Likelihood):
    """y marks one of many classes, each of which has a latent value.

    The classes share one curvature a row, and so one factorisation.
    """

    name = "softmax"

    def log_density(self, y: Array, latent: Array, noise: Array) -> Array:
        return (y * log_softmax(latent, axis=1)).sum(axis=1)

    def derivatives(self, y: Array, latent: Array, noise: Array) -> tuple[Array, Array]:
        chance = softmax(latent, axis=1)
        return y - chance, 2 * (chance * (1 - chance)).max(axis=1)  # By Gershgorin's theorem

    def slack(self, latent: Array, vectors: Array) -> Array:
        chance = softmax(latent, axis=1)
        bound = 2 * (chance * (1 - chance)).max(axis=1, keepdims=True)
        return bound * vectors - chance * (vectors - (chance * vectors).sum(axis=1, keepdims=True))

    def guess(self, y: Array) -> Array:
        return np.zeros(y.shape)

    def score(self, y: Array, mean: Array, variance: Array, noise: Array) -> Scored:
        """MacKay's approximation of the integral, with ``noise`` as a temperature."""
        spread = noise + math.pi / 8 * variance
        logits = mean / np.sqrt(spread)[:, None]
        grad_logits = softmax(logits, axis=1) - y
        grad_spread = -(grad_logits * logits).sum(axis=1) / (2 * spread)
        grad_mean, loss = (
            grad_logits / np.sqrt(spread)[:, None],
            -self.log_density(y, logits, noise),
        )
        return Scored(loss, grad_mean, math.pi / 8 * grad_spread, noise * grad_spread)


LIKELIHOODS = {
    each.name: each() for each in (Gaussian, Student, Poisson, NegativeBinomial, Bernoulli, Softmax)
}
