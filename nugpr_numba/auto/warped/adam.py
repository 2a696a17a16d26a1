"""Adam on the structure's parameters, under Gaussian priors that hold them near their start."""

import numpy as np

from nugpr_numba.auto.warped.structure import Parameters
from nugpr_numba.gp.training.adam import Adam

RATE = 0.045
_SQUARE_DECAY = 0.99
_LONGEST_GRADIENT = 3.0  # One batch with a wild row must not throw the parameters far.

# For each parameter: the size of a step, in units of the rate, and the std of its prior.
_STEPS_AND_PRIORS = {
    "log_slopes": (1.0, 0.5),
    "log_scales": (1.0, 1.5),
    "vectors": (1.0, 0.4),
    "mixing": (0.5, 0.11),
    "log_variances": (1.0, 2.0),
    "log_ratios": (1.0, 1.5),
    "bias": (1.0, 3.0),
    "linear": (0.3, 1.0),
    "bends": (0.1, 0.04),
    "effects": (0.3, 0.12),
}


def prior_std(name: str) -> float:
    return _STEPS_AND_PRIORS[name][1]


class Descent:
    def __init__(self, start: Parameters, evidence: float, noise_stride: float) -> None:
        """``evidence`` is the number of rows that the mean loss stands for, against the priors.

        ``noise_stride`` scales the steps by which the noise comes to differ between rows.
        """
        self._shapes = {name: values.shape for name, values in start.items()}
        self._ends = np.cumsum([values.size for values in start.values()])
        self._centre = self.pack(start)
        steps, priors = (
            self.pack(
                {
                    name: np.full(shape, _STEPS_AND_PRIORS[name][k])
                    for name, shape in self._shapes.items()
                }
            )
            for k in (0, 1)
        )
        self._steps, self._stiffness = steps, 1 / (priors**2 * evidence)
        self.point = self._centre.copy()
        for name in ("linear", "bends", "effects"):
            self.unpack(self._steps)[name][..., -1] *= noise_stride
            # The priors of a fitted start stay at zero, or its rows would count twice.
            self.unpack(self._centre)[name][:] = 0.0
        self._adam = Adam(len(self._centre), square_decay=_SQUARE_DECAY)

    def pack(self, parameters: Parameters) -> np.ndarray:
        return np.concatenate([parameters[name].ravel() for name in self._shapes])

    def unpack(self, point: np.ndarray) -> Parameters:
        pieces = zip(self._shapes.items(), np.split(point, self._ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def step(self, gradient: Parameters, rate: float) -> None:
        gradients = self.pack(gradient) + self._stiffness * (self.point - self._centre)
        gradients *= self._steps
        length = np.linalg.norm(gradients)
        if not np.isfinite(length):
            return
        gradients /= max(length / _LONGEST_GRADIENT, 1.0)
        self.point = self.point + self._adam.step(gradients, rate * self._steps)
