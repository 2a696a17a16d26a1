"""A member of the stack: a GP, the scale on which it sees y, and its calibration."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.auto.calibration.distributions import Counts, RealValues
from nugpr_numba.auto.calibration.fitting import (
    Calibration,
    ClassCalibration,
    CountCalibration,
    RealCalibration,
)
from nugpr_numba.auto.calibration.pooling import Transformed
from nugpr_numba.auto.latent import Latent, LatentGP
from nugpr_numba.auto.transforms import Transform


@dataclass(frozen=True, eq=False)
class Member:
    name: str  # For the summary
    gp: LatentGP
    calibration: Calibration
    transform: Transform
    weight: float = 1.0  # In the mean, or in the probabilities
    spread_weight: float = 1.0  # In the error bars

    def calibrated(self, latent: Latent) -> Latent:
        """For real values, the variance and the noise then add up to the calibrated variance."""
        if not isinstance(self.calibration, RealCalibration) or latent.signs is None:
            return latent
        return self.calibration.grown(latent)

    def values(self, latent: Latent) -> Transformed:
        assert isinstance(self.calibration, RealCalibration)
        shape = self.calibration.shape
        scale = np.sqrt(latent.variance + latent.noise) / shape.std
        return Transformed(RealValues(latent.mean[:, 0], scale, shape), self.transform)

    def counts(self, latent: Latent, exposure: np.ndarray) -> Counts:
        assert isinstance(self.calibration, CountCalibration)
        return self.calibration.counts(latent, exposure)

    def log_probabilities(self, latent: Latent) -> np.ndarray:
        assert isinstance(self.calibration, ClassCalibration)
        return self.calibration.log_probabilities(latent)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A member, with its answers for rows that it was not given. The stack weighs those."""

    member: Member
    rows: np.ndarray  # Sorted
    held_out: Latent  # Calibrated
    presence: float = 1.0  # It is under one where the size of the table fades the member out.
    # This gives the GP all the rows, if it lacks some. Only a member with a weight is worth that.
    complete: Callable[[], LatentGP] | None = None

    def weighted(self, weight: float, spread_weight: float) -> Member:
        gp = self.member.gp if self.complete is None else self.complete()
        return replace(self.member, gp=gp, weight=weight, spread_weight=spread_weight)
