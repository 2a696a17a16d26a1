"""What a likelihood must give, and what follows from that for any of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

LEAST_CURVATURE = 1e-10  # A row that says nothing becomes a Gaussian with a huge but finite noise.
LONGEST_STEP = 3.0  # An exponential link makes Newton's method overshoot from far below.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Scored:
    """The negative log density of each y under an uncertain latent value, and its slopes."""

    loss: np.ndarray
    grad_mean: np.ndarray
    grad_variance: np.ndarray
    grad_log_noise: np.ndarray


class Likelihood(ABC):
    """How y depends on the *latent* value, which is the trend plus the GP.

    ``y`` and ``latent`` are (rows, outputs). ``noise`` is (rows,): a learned positive number that
    says how widely y scatters, which a likelihood is free to ignore.
    """

    name: str
    longest_step = LONGEST_STEP
    has_noise = True  # Whether it uses the noise

    @abstractmethod
    def log_density(self, y: np.ndarray, latent: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of shape (rows,)."""

    @abstractmethod
    def derivatives(
        self, y: np.ndarray, latent: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope of the log density in the latent values, and its curvature, (rows,).

        The curvature is minus the second derivative. Where that can be negative, or differs
        between the outputs, it is a positive bound on it instead.
        """

    @abstractmethod
    def guess(self, y: np.ndarray) -> np.ndarray:
        """A latent value that would make each y likely."""

    def slack(self, latent: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
        """The curvature's bound less the true Hessian, times vectors, if that is not zero."""
        return None

    def pseudo_observations(
        self, y: np.ndarray, latent: np.ndarray, noise: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and noise variances of Gaussian observations that act like y near ``latent``."""
        slope, curvature = self.derivatives(y, latent, noise)
        curvature = np.maximum(curvature, LEAST_CURVATURE)
        return latent + slope / curvature[:, None], 1.0 / (curvature * weights)

    def mode(
        self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """The likeliest latent value of each row, given its y and a Gaussian prior."""
        latent, variance = self.guess(y), variance[:, None]
        for _ in range(30):
            slope, curvature = self.derivatives(y, latent, noise)
            step = (variance * slope + mean - latent) / (1 + variance * curvature[:, None])
            latent = latent + step.clip(-self.longest_step, self.longest_step)
            if np.abs(step).max() < 1e-3:
                break
        return latent

    def score(
        self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
    ) -> Scored:
        """Integrates over one Gaussian latent value, by quadrature around the mode."""
        variance = variance + 1e-12
        mode = self.mode(y, mean, variance, noise)
        width = (1 / variance + self.derivatives(y, mode, noise)[1]) ** -0.5
        latent = mode + width[:, None] * _NODES
        ys, latents = np.repeat(y, len(_NODES), axis=0), latent.reshape(-1, 1)
        noises, gaps = np.repeat(noise, len(_NODES)), (latent - mean) / variance[:, None]

        density = self.log_density(ys, latents, noises).reshape(latent.shape)
        nudged = self.log_density(ys, latents, noises * (1 + _NUDGE)).reshape(latent.shape)
        slope = self.derivatives(ys, latents, noises)[0].reshape(latent.shape)
        terms = density + np.log(_WEIGHTS) + (_NODES**2 - gaps * (latent - mean)) / 2
        shares, top = softmax(terms, axis=1), terms.max(axis=1)
        total = top - np.log(shares.max(axis=1)) + np.log(width**2 / (2 * np.pi * variance)) / 2
        return Scored(
            loss=-total,
            grad_mean=-(shares * slope).sum(axis=1, keepdims=True),
            grad_variance=-(shares * slope * gaps).sum(axis=1) / 2,
            grad_log_noise=-(shares * (nudged - density)).sum(axis=1) / _NUDGE,
        )
