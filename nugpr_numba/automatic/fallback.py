"""Hands the mean back to the plain model in gaps that are deeper than any that was tested.

The learned model won on rows held aside, and those lay no deeper than the middle of a small block.
Its kernel is fitted to the fine detail, so further out there is no reason to prefer it.
"""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.automatic.predictor import Latent, Predictor
from nugpr_numba.structure.knots import Design
from nugpr_numba.teams.team import Team


def plain_shares(variance: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    return np.interp(variance, ramp, [0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Fallback:
    plain: Predictor
    ramp: np.ndarray  # The plain model takes over between these two of the learned one's variances.

    def blended(self, team: Team, design: Design, learned: Latent) -> Latent:
        shares, mean = plain_shares(learned.variance, self.ramp), learned.mean.copy()
        if len(rows := np.flatnonzero(shares)):
            plain = self.plain.latent(team, self.plain.structure.apply(design, rows), False)
            mean[rows] += shares[rows, None] * (plain.mean - mean[rows])
        return replace(learned, mean=mean)
