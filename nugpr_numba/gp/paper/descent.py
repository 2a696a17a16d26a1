"""The parts of Algorithm 1's descent: softplus parameters, and forward differences."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

FIRST_STEP = 0.5
_SMALLEST_STEP = 2.0**-10  # Below this, a difference of float32 losses is mostly round-off.
_AGREEMENT = 1e-3


@dataclass(frozen=True, eq=False)
class Softplus:
    """Maps the *raw* values that Adam moves to hyperparameters that stay above their lower bounds.

    A hyperparameter is its lower bound plus ``unit * softplus(raw)``, and ``theta`` is its log.
    """

    bounds: np.ndarray  # The logs of each lower and upper bound, of shape (hyperparameters, 2)
    units: np.ndarray

    def theta(self, raw: np.ndarray) -> np.ndarray:
        values = np.exp(self.bounds[:, 0]) + self.units * np.logaddexp(0.0, raw)
        return np.log(values)

    def gain_per_e_fold(self, raw: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return what the loss loses, to first order, as each value moves downhill by a factor e.

        The value is measured from its lower bound, so nothing is left to gain on a bound.
        """
        raw = np.maximum(raw, -30.0)  # Below this, softplus equals its own slope.
        log_gradient = gradient * np.logaddexp(0.0, raw) / expit(raw)
        headroom = np.clip(self.bounds[:, 1] - self.theta(raw), 0.0, 1.0)
        return np.where(log_gradient < 0, -log_gradient * headroom, log_gradient)

    def capped(self, raw: np.ndarray) -> np.ndarray:
        return np.minimum(raw, self.raw(self.bounds[:, 1]))

    def raw(self, theta: np.ndarray) -> np.ndarray:
        # A start on the lower bound would have a raw value of minus infinity, which no step could
        # move. So it is placed slightly above the bound.
        excess = np.maximum(np.exp(theta) - np.exp(self.bounds[:, 0]), 1e-3 * np.exp(theta))
        return excess / self.units + np.log(-np.expm1(-excess / self.units))


def forward_difference(rise: Callable[[float], float], step: float) -> tuple[float, float]:
    """Estimate a derivative, halving the step until two successive slopes agree.

    ``rise(step)`` is how much the function grows over that step. Returns the mean of the last two
    slopes, and the step to start from next time.
    """
    coarse = rise(step) / step
    while True:
        fine = rise(step / 2) / (step / 2)
        if not abs(fine - coarse) >= _AGREEMENT or step / 2 <= _SMALLEST_STEP:
            return (coarse + fine) / 2, step
        coarse, step = fine, step / 2
