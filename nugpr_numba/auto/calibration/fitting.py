"""From the model's own mean and variance to distributions that hold on the rows held aside.

Each calibration is a few numbers, fitted by likelihood. Their priors are centred on changing
nothing, so with few rows to judge by, the model's own error bars are kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from nugpr_numba.auto.calibration.distributions import Counts, Shape
from nugpr_numba.auto.calibration.surroundings import SIGNS
from nugpr_numba.auto.likelihoods.families import LARGEST_LOG_RATE
from nugpr_numba.auto.predictor import Latent

# The mixture starts as nearly one normal, with a narrow part and a wide part that may grow.
_START_WEIGHTS, _START_STDS = (0.02, 0.3, 0.6, 0.07, 0.005), (0.3, 0.85, 1.0, 1.5, 2.5)
_PARTS = len(_START_WEIGHTS)
# The std of the prior on: the level near the data and far from it; the power of the model's own
# variance; each sign; and the parts' log weights, means and log stds.
_REAL_PRIORS = np.concatenate(
    [[0.5, 0.5, 0.2], [0.25] * (SIGNS - 1), np.repeat([1.0, 0.4, 0.4], _PARTS)]
)
_DOUBTED_ROWS = 8.0
_LEAST_FAR_LEVEL = -0.4  # A few blocks may widen the error bars in a gap, but hardly narrow them.
_LEAST_RATE_ERROR = 1e-3  # It keeps the loss finite if all the counts are the same.
_LEAST_DISPERSION, _LARGEST_VARIANCE = 1e-9, 4.0


def _likeliest(loss: Callable[..., Any], priors: np.ndarray, has_gradient: bool) -> np.ndarray:
    """Minimise a loss of some offsets, each under a normal prior with mean zero."""

    def total(units: np.ndarray) -> Any:
        result = loss(units * priors)
        if has_gradient:
            return result[0] + units @ units / 2, result[1] * priors + units
        return result + units @ units / 2

    start, bounds = np.zeros(len(priors)), [(-40.0, 40.0)] * len(priors)
    found = minimize(total, start, jac=has_gradient, method="L-BFGS-B", bounds=bounds)
    return found.x * priors if np.isfinite(found.fun) else start


def _shape(offsets: np.ndarray) -> Shape:
    log_weights, means, log_stds = offsets.reshape(3, _PARTS)
    weights, stds = softmax(np.log(_START_WEIGHTS) + log_weights) + 1e-300, np.array(_START_STDS)
    means = means * stds
    return Shape(weights, means - weights @ means, stds * np.exp(log_stds))


@dataclass(frozen=True, eq=False)
class RealCalibration:
    """The log of the variance moves by a linear function of the signs, and the shape is learned."""

    coefficients: np.ndarray
    centres: np.ndarray  # The usual log variance, and the usual value of each sign
    shape: Shape

    @staticmethod
    def _terms(variance: np.ndarray, signs: np.ndarray, centres: np.ndarray) -> np.ndarray:
        remoteness, nearness = signs[:, :1], 1 - signs[:, :1]
        own = nearness * (np.log(variance)[:, None] - centres[0]).clip(-8, 8)
        return np.hstack([nearness, remoteness, own, signs[:, 1:] - nearness * centres[1:]])

    def scale(self, variance: np.ndarray, signs: np.ndarray) -> np.ndarray:
        return np.sqrt(
            variance * np.exp(self._terms(variance, signs, self.centres) @ self.coefficients)
        )

    @classmethod
    def fit(
        cls,
        errors: np.ndarray,
        variance: np.ndarray,
        signs: np.ndarray,
        weights: np.ndarray,
        rows: int,
    ) -> "RealCalibration":
        """``rows`` is the size of the table. The kernel of a small one is itself in doubt."""
        centres = weights @ np.column_stack([np.log(variance), signs[:, 1:]]) / (weights.sum() or 1)
        terms, scores = cls._terms(variance, signs, centres), errors / np.sqrt(variance)
        count = terms.shape[1]

        def loss(offsets: np.ndarray) -> tuple[float, np.ndarray]:
            log_scale = (terms @ offsets[:count] / 2).clip(-100, 100)
            shape = _shape(offsets[count:])
            x = scores * np.exp(-log_scale)
            standard = shape.standard(x)
            parts = shape.log_parts(standard)
            # This is `logsumexp`, spelled out because the fractions need the same exponentials.
            top = parts.max(axis=0)
            shares = np.exp(parts - top)
            total = shares.sum(axis=0)
            density = top + np.log(total)
            shares *= weights / total
            # The slope of the loss in x, part by part
            pulls = shares * standard / shape.stds[:, None]
            grad_means = -pulls.sum(axis=1)
            # The means are centred with the weights, so each of the two also moves every mean.
            grad_weights = shape.weights * (weights.sum() - grad_means.sum() * shape.means)
            gradient = [
                (weights - pulls.sum(axis=0) * x) @ terms / 2,
                grad_weights - shares.sum(axis=1),
                (grad_means - shape.weights * grad_means.sum()) * _START_STDS,
                (shares * (1 - standard**2)).sum(axis=1),
            ]
            return weights @ (log_scale - density), np.concatenate(gradient)

        offsets = _likeliest(loss, _REAL_PRIORS, True)
        offsets[1] = max(offsets[1], _LEAST_FAR_LEVEL)
        offsets[:2] += math.log1p(_DOUBTED_ROWS / rows)
        return cls(offsets[:count], centres, _shape(offsets[count:]))


@dataclass(frozen=True)
class OverallRate:
    """Counts over exposures, and the variance of that ratio from one sample of rows to the next."""

    value: float
    variance: float

    @classmethod
    def of(cls, counts: np.ndarray, exposure: np.ndarray, weights: np.ndarray) -> "OverallRate":
        shares = weights / (weights @ exposure)
        value = float(shares @ counts)
        return cls(value, float(np.sum((shares * (counts - value * exposure)) ** 2)))

    def surprise(self, other: "OverallRate") -> float:
        """The negative log density of the gap between two rates that should be the same."""
        least = (_LEAST_RATE_ERROR * self.value) ** 2 + 1e-100
        return (self.value - other.value) ** 2 / (self.variance + other.variance + least) / 2


@dataclass(frozen=True, eq=False)
class CountCalibration:
    """How far the latent variance raises the mean, and how it and the noise widen the counts."""

    coefficients: np.ndarray

    def counts(self, latent: Latent, exposure: np.ndarray) -> Counts:
        lift, grad_variance, grad_noise = self.coefficients
        # Far from the data the latent variance can be huge, and the mean would explode with it.
        variance = np.minimum(latent.variance, _LARGEST_VARIANCE)
        rate = np.exp(np.minimum(latent.mean[:, 0] + (0.25 + lift) * variance, LARGEST_LOG_RATE))
        growth = np.minimum(variance * np.exp(grad_variance), _LARGEST_VARIANCE)
        dispersion = np.expm1(growth + np.log1p(latent.noise * np.exp(grad_noise)))
        return Counts(rate * exposure, dispersion + _LEAST_DISPERSION)

    @classmethod
    def fit(
        cls,
        y: np.ndarray,
        latent: Latent,
        exposure: np.ndarray,
        weights: np.ndarray,
        rate: OverallRate,
        near_weights: np.ndarray,
    ) -> "CountCalibration":
        """The first rows are a random sample, so their means should have the table's ``rate``.

        Where counts are sparse, that sets the level far more exactly than the sample's own counts.
        """
        near = slice(len(near_weights))

        def loss(offsets: np.ndarray) -> float:
            counts = cls(offsets).counts(latent, exposure)
            total = -weights @ counts.log_density(y)
            if not len(near_weights):
                return total
            own = OverallRate.of(counts.mean[near], exposure[near], near_weights)
            return total + rate.surprise(own)

        return cls(_likeliest(loss, np.array([0.2, 0.7, 0.5]), False))


@dataclass(frozen=True, eq=False)
class ClassCalibration:
    """A temperature, and how far the latent variance pulls the odds towards even."""

    coefficients: np.ndarray

    def log_probabilities(self, latent: Latent) -> np.ndarray:
        gain, pull = np.exp(self.coefficients)
        logits = gain * latent.mean / np.sqrt(1 + pull * np.pi / 8 * latent.variance)[:, None]
        return log_softmax(np.pad(logits, ((0, 0), (int(logits.shape[1] == 1), 0))), axis=1)

    @classmethod
    def fit(cls, labels: np.ndarray, latent: Latent, weights: np.ndarray) -> "ClassCalibration":
        def loss(offsets: np.ndarray) -> float:
            return -weights @ cls(offsets).log_probabilities(latent)[np.arange(len(labels)), labels]

        return cls(_likeliest(loss, np.array([0.7, 1.5]), False))


Calibration = RealCalibration | CountCalibration | ClassCalibration
