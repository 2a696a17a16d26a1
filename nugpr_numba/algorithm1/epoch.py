"""The bookkeeping of Algorithm 1: the solves of one epoch, and the record of all the epochs."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.algorithm1.block_preconditioner import BlockPreconditioner
from nugpr_numba.algorithm1.descent import Softplus
from nugpr_numba.algorithm1.loss import CG_TOLERANCE, LossEstimate, estimate_loss
from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels.parameters import Parametrisation
from nugpr_numba.learning.history import History, Optimum


@dataclass(eq=False)
class Epoch:
    """Estimates the loss near the epoch's start, the *base*, and notes how each solve went."""

    parametrisation: Parametrisation
    softplus: Softplus
    raw: np.ndarray
    preconditioner: BlockPreconditioner
    probes: Array
    base: LossEstimate

    def __post_init__(self) -> None:
        self.iterations = [self.base.solve.iterations]
        # This is the worst residual of any solve, as a multiple of CG's tolerance.
        self.shortfall = self.base.solve.shortfall
        self._last: tuple[int, float, Array] = (-1, 0.0, None)

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1

    def _guess(self, which: int, step: float) -> Array:
        """Return a start for CG: the base's solution, moved along the last nudge of ``which``."""
        base, (last, last_step, solution) = self.base.solve.solution, self._last
        return base + float(step / last_step) * (solution - base) if which == last else base

    def rise(self, which: int, step: float) -> float:
        """Return how much the loss grows when ``raw[which]`` grows by ``step``."""
        raw = self.raw.copy()
        raw[which] += step
        kernel = self.parametrisation.flat(self.softplus.theta(raw))
        with self.preconditioner.backend.annotate(f"perturb {self.parametrisation.names[which]}"):
            start = self._guess(which, step)
            moved = estimate_loss(self.preconditioner, kernel, self.probes, start)
        self._last = (which, step, moved.solve.solution)
        self.iterations.append(moved.solve.iterations)
        self.shortfall = max(self.shortfall, moved.solve.shortfall)
        return moved.loss - self.base.loss


class Logbook:
    """Writes each epoch to the history, and keeps the best one in case training stalls."""

    def __init__(self, history: History, start: Optimum, rows: np.ndarray) -> None:
        self._history, self._parametrisation = history, start.parametrisation
        self._best = replace(start, loss=np.inf, rows=rows)

    def record(self, epoch: Epoch) -> None:
        theta, loss = epoch.softplus.theta(epoch.raw), epoch.base.loss
        hyperparameters = self._parametrisation.describe(theta)
        self._history.record("algorithm1", loss, hyperparameters, epoch.iterations)
        self._last_loss = loss
        if loss < self._best.loss:
            self._best = replace(self._best, theta=theta, loss=loss)

    def finished(self, theta: np.ndarray) -> Optimum:
        """Return where Adam ended. The loss is the last epoch's, from one step before that."""
        return replace(self._best, theta=self._parametrisation.clip(theta), loss=self._last_loss)

    def stalled(self, epoch: Epoch) -> Optimum:
        """Return the best epoch so far, with a message that says why training stopped."""
        message = (
            f"Algorithm 1 stopped at epoch {len(self._history.records)}: CG ended with a residual "
            f"of {epoch.shortfall * CG_TOLERANCE:.3g}, against {CG_TOLERANCE}. The best epoch is "
            "kept. Standardise X and y, or use dtype='float64' or optimizer='lbfgs'."
        )
        return replace(self._best, shortfall=message)
