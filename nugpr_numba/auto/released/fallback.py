"""Gives the plain model a fraction of the learned model's mean.

Where neither is clearly the better, their average beats both, since they err in different ways.
And the rows held aside lay no deeper than the middle of a small block. The learned kernel is fitted
to the fine detail, so in a deeper gap there is no reason to prefer it.
"""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.auto.latent import Latent
from nugpr_numba.auto.warped.knots import Design
from nugpr_numba.auto.warped.predictor import Predictor
from nugpr_numba.parallel.executors import Executor


@dataclass(frozen=True, eq=False)
class Fallback:
    plain: Predictor
    ramp: np.ndarray  # The share changes between these two of the learned model's variances.
    shares: tuple[float, float] = (0.0, 1.0)  # Below the ramp, and above it

    def blended(self, executor: Executor, design: Design, learned: Latent) -> Latent:
        shares, mean = np.interp(learned.variance, self.ramp, self.shares), learned.mean.copy()
        if len(rows := np.flatnonzero(shares)):
            plain = self.plain.latent(executor, self.plain.structure.apply(design, rows), False)
            mean[rows] += shares[rows, None] * (plain.mean - mean[rows])
        return replace(learned, mean=mean)
