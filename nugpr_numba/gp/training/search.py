"""What the stages of the default trainer hand on to each other."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nugpr_numba.gp.clusters.grouping import Clusters
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.likelihood.closed_form import Objective
from nugpr_numba.gp.training.diagnosis import information
from nugpr_numba.gp.training.history import Optimum
from nugpr_numba.gp.training.job import Job
from nugpr_numba.gp.training.lbfgs import minimise

_SHARE_OF_INFORMATION = 0.003  # What may be left to gain, of all that rows tell of a faint function


@dataclass(eq=False)
class Search:
    job: Job
    best: Optimum
    objective: Objective = field(init=False)  # The likelihood that `best` was last fitted on
    rivals: list[Optimum] = field(default_factory=list)  # One for each family that was tried
    given_clusters: Clusters | None = None
    is_faint: bool = False  # Whether the noise hides the function from any one cluster
    least_noise: float = 0.0  # What repeated rows demand, whether or not a sample holds them

    def descend(self, stage: str, start: Optimum, tolerance: float, epochs: int = 0) -> Optimum:
        """Run L-BFGS on the objective until it gains under ``tolerance`` in log likelihood.

        An early stage gives ``iterations``. It takes at most that many, and at most a third of
        those that are left, so that the later stages get their share.
        """
        history, objective = self.job.history, self.objective
        epochs = min(epochs, history.iterations_left // 3) if epochs else history.iterations_left
        # On few rows, one unit of log likelihood is a large fraction of all that there is to gain.
        tolerance *= min(len(objective.rows) / (1024 if self.job.is_quick else 4096), 1.0)
        steps = None
        if self.is_faint:
            # The likelihood is then mostly about the noise, and the function's part of it is a
            # few dozen units. The tolerance and the steps are scaled to that part.
            fraction = information(self.job.data, self.best)
            tolerance = min(tolerance, _SHARE_OF_INFORMATION * fraction * len(objective.rows))
            steps = np.where(start.parametrisation.is_noise, 1.0, fraction**-0.5)
        with self.job.backend.annotate(stage):
            operands = (self._bounded(start), start.theta, tolerance, epochs, history, stage)
            found = minimise(objective, *operands, steps)
        return replace(found, parametrisation=start.parametrisation)

    def _bounded(self, start: Optimum) -> Parametrisation:
        """Return the parametrisation with `least_noise` as a bound, where it has one noise."""
        free = start.parametrisation
        if not (self.least_noise and free.is_noise.sum() == 1 and start.flat.noise_variance):
            return free
        least = free.clip(start.theta + math.log(self.least_noise / start.flat.noise_variance))
        bounds = free.bounds.copy()
        bounds[free.is_noise, 0] = least[free.is_noise]
        return replace(free, bounds=bounds)
