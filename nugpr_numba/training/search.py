"""What the stages of the default trainer hand on to each other."""

from dataclasses import dataclass, field

from nugpr_numba.learning.grouping import Clusters
from nugpr_numba.learning.history import Optimum
from nugpr_numba.learning.job import Job
from nugpr_numba.training.closed_form import Objective
from nugpr_numba.training.lbfgs import minimise


@dataclass(eq=False)
class Search:
    job: Job
    best: Optimum
    objective: Objective = field(init=False)  # The likelihood that `best` was last fitted on
    rivals: list[Optimum] = field(default_factory=list)  # One for each family that was tried
    given_clusters: Clusters | None = None

    def descend(self, stage: str, start: Optimum, tolerance: float, epochs: int = 0) -> Optimum:
        """Run L-BFGS on the objective until it gains under ``tolerance`` in log likelihood.

        An early stage gives ``epochs``. It takes at most that many, and at most a third of those
        that are left, so that the later stages get their share.
        """
        history, objective = self.job.history, self.objective
        epochs = min(epochs, history.epochs_left // 3) if epochs else history.epochs_left
        # On few rows, one unit of log likelihood is a large share of all that there is to gain.
        tolerance *= min(len(objective.rows) / 4096, 1.0)
        with self.job.backend.annotate(stage):
            return minimise(
                objective, start.parametrisation, start.theta, tolerance, epochs, history, stage
            )
