"""The bookkeeping of Algorithm 1: the solves of one epoch, and the record of all the epochs."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.paper.block_preconditioner import BlockPreconditioner
from nugpr_numba.gp.paper.descent import Softplus
from nugpr_numba.gp.paper.loss import LossEstimate, estimate_loss
from nugpr_numba.gp.training.history import History, Optimum

# Limits on the gradient of a row's loss in the log of each hyperparameter. For the noise, its
# square is about what is left to gain: 0.005 and 0.02 a row, for a noise 15% and 40% too large.
_LEVEL = 0.07
_FAR_SHORT = 0.15
_JUDGED_EPOCHS = 3  # Adam swings about an optimum, so one epoch alone may look level by chance.


@dataclass(eq=False)
class Epoch:
    """Estimates the loss near the epoch's start, the *base*, and notes how each solve went."""

    parametrisation: Parametrisation
    softplus: Softplus
    raw: np.ndarray
    preconditioner: BlockPreconditioner
    probes: Array
    cg_tolerance: float
    base: LossEstimate

    def __post_init__(self) -> None:
        self.iterations = [self.base.solve.iterations]
        self.solves = ["base"]  # What each count of iterations belongs to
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
        name = self.parametrisation.labels[which]
        with self.preconditioner.backend.annotate(f"perturb {name}"):
            start = self._guess(which, step)
            moved = estimate_loss(
                self.preconditioner, kernel, self.probes, self.cg_tolerance, start
            )
        self._last = (which, step, moved.solve.solution)
        self.iterations.append(moved.solve.iterations)
        self.solves.append(name)
        self.shortfall = max(self.shortfall, moved.solve.shortfall)
        return moved.loss - self.base.loss


class Logbook:
    """Writes each epoch to the history, and says at the end how the training went."""

    def __init__(self, history: History, start: Optimum, rows: np.ndarray) -> None:
        self._history, self._parametrisation = history, start.parametrisation
        self._best = replace(start, loss=np.inf, rows=rows)
        self._gains: list[np.ndarray] = []

    def record(self, epoch: Epoch, gradient: np.ndarray) -> None:
        theta, loss = epoch.softplus.theta(epoch.raw), epoch.base.loss
        hyperparameters = self._parametrisation.describe(theta)
        self._history.record("algorithm1", loss, hyperparameters, epoch.iterations, epoch.solves)
        self._gains.append(epoch.softplus.gain_per_e_fold(epoch.raw, gradient))
        self._last_loss, self._last_gradient = loss, gradient.copy()
        if loss < self._best.loss:
            self._best = replace(self._best, theta=theta, loss=loss)

    def finished(self, theta: np.ndarray) -> Optimum:
        """Return where Adam ended. The loss is the last epoch's, from one step before that.

        The loss has levelled off if its gradient is small. Its change from epoch to epoch would
        not show that, since a tiny learning rate makes that small anywhere.
        """
        theta = self._parametrisation.clip(theta)
        gains = np.mean(self._gains[-_JUDGED_EPOCHS:], axis=0)
        steepest = int(gains.argmax())
        message = ""
        if gains[steepest] > _FAR_SHORT:
            direction = "smaller" if self._last_gradient[steepest] > 0 else "larger"
            message = (
                f"Algorithm 1 used all of max_iter={self._history.max_iter} epochs, and its loss "
                f"is far from level: {self._parametrisation.labels[steepest]} = "
                f"{np.exp(theta[steepest]):.3g} should be {direction}. Raise max_iter, change "
                "learning_rate, start nearer the answer, or use optimizer='lbfgs'."
            )
        is_level = bool(gains[steepest] <= _LEVEL)
        return replace(
            self._best, theta=theta, loss=self._last_loss, shortfall=message, is_level=is_level
        )

    def stalled(self, epoch: Epoch) -> Optimum:
        """Return the best epoch so far, with a message that says why training stopped."""
        message = (
            f"Algorithm 1 stopped at epoch {len(self._history.records)}: CG ended with a residual "
            f"of {epoch.shortfall * epoch.cg_tolerance:.3g}, against "
            f"cg_tolerance={epoch.cg_tolerance:g}. The best epoch is kept. Standardise X and y, "
            "or use dtype='float64' or optimizer='lbfgs'."
        )
        return replace(self._best, shortfall=message)
