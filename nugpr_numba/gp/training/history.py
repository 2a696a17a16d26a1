"""The record of a training: one entry for each iteration of L-BFGS, or epoch of Algorithm 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.gp.kernels.parameters import Parametrisation


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a trainer stopped."""

    parametrisation: Parametrisation
    theta: np.ndarray
    loss: float
    rows: np.ndarray  # The rows that the loss was computed on
    shortfall: str = ""  # Why it is not converged, with a figure and a remedy
    is_level: bool = True  # This is false if the loss still fell, even by too little for a warning.

    @property
    def converged(self) -> bool:
        return self.is_level and not self.shortfall

    @property
    def flat(self) -> FlatKernel:
        return self.parametrisation.without_gradient().flat(self.theta)


def likeliest(candidates: Sequence[Optimum], losses: Sequence[float] = ()) -> Optimum:
    """Return the candidate of least loss. A near tie goes to the first, and not by round-off."""
    values = np.array(losses or [each.loss for each in candidates])
    return candidates[int(np.argmax(values <= np.nanmin(values) + 1e-6))]


class History:
    def __init__(self, progress: Progress, max_iter: int) -> None:
        self.records: list[dict[str, Any]] = []
        self.max_iter = max_iter
        self._progress = progress

    @property
    def iterations_left(self) -> int:
        return self.max_iter - len(self.records)

    def record(
        self,
        stage: str,
        loss: float,
        hyperparameters: dict[str, Any],
        cg_iterations: Sequence[int] = (),
        cg_solves: Sequence[str] = (),
    ) -> None:
        self.records.append(
            {
                "stage": stage,
                "loss": loss,
                "hyperparameters": hyperparameters,
                "cg_iterations": list(cg_iterations),
                "cg_solves": list(cg_solves),
            }
        )
        self._progress.step(stage, self.max_iter if cg_iterations else None, loss=loss)
