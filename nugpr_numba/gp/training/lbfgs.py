"""Minimises a loss in ``theta``: by SciPy's L-BFGS-B (Byrd et al., 1995), or by the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.likelihood.closed_form import Objective, loss_and_gradient
from nugpr_numba.gp.training.history import History, Optimum

_PATIENCE = 3  # One short step often comes just before a long one.
# A long memory, since a step costs nothing beside an evaluation. Our own rule ends the descent.
_OPTIONS = {"maxcor": 30, "maxls": 12, "ftol": 0, "gtol": 1e-9}
_SCIKIT_LEARNS = {"ftol": 1e-12}  # It is tighter than theirs, so that round-off ends no run early.


@dataclass(frozen=True, eq=False)
class Minimiser:
    objective: Objective
    history: History
    stage: str  # Its name in the history

    def evaluate(self, start: Optimum, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient. Where there is none, the loss is infinite."""
        try:
            with np.errstate(all="ignore"):
                loss, gradient = loss_and_gradient(self.objective, start.parametrisation, theta)
        except (NotPositiveDefiniteError, np.linalg.LinAlgError):
            return np.inf, np.zeros(len(theta))
        if np.isfinite(loss) and np.isfinite(gradient).all():
            return loss, gradient
        return np.inf, np.zeros(len(theta))

    def lbfgs(self, start: Optimum, tolerance: float, max_iter: int, entries: int = 0) -> Optimum:
        """Descend until a few iterations together gain less than ``tolerance`` in the loss.

        L-BFGS-B's first step is the gradient. From a poor start, a long one lands on the plateau
        where everything is noise, so the loss is scaled to keep that step within 1. Given the
        number of ``entries`` of y, it takes scikit-learn's path instead: it descends their
        total loss, and SciPy says when to stop.
        """
        free, history = start.parametrisation, self.history
        first = free.clip(start.theta)
        first_loss, first_gradient = loss_and_gradient(self.objective, free, first)
        scale = entries or 1.0 / max(np.abs(first_gradient).max(), 1.0)
        options = _SCIKIT_LEARNS if entries else _OPTIONS
        losses, best = [first_loss], first

        def scaled(theta: np.ndarray) -> tuple[float, np.ndarray]:
            if np.array_equal(theta, first):
                return scale * first_loss, scale * first_gradient
            loss, gradient = self.evaluate(start, theta)
            if not np.isfinite(loss):  # The line search backs off only from a finite, worse loss.
                loss = first_loss + 1.0
            return scale * loss, scale * gradient

        def recent_gain() -> float:
            return losses[max(len(losses) - 1 - _PATIENCE, 0)] - losses[-1]

        def end_iteration(intermediate_result: Any) -> None:
            nonlocal best
            best = free.clip(intermediate_result.x)
            losses.append(float(intermediate_result.fun / scale))
            history.record(self.stage, losses[-1], free.describe(best))
            if len(losses) > _PATIENCE and recent_gain() < tolerance:
                raise StopIteration

        if max_iter > 0:
            minimize(
                scaled,
                first,
                jac=True,
                method="L-BFGS-B",
                bounds=free.bounds,
                callback=end_iteration,
                options={"maxiter": max_iter, **options},
            )
        shortfall = ""
        if len(losses) > max_iter and not 0 < recent_gain() < tolerance:
            gain = len(self.objective.rows) * recent_gain()
            shortfall = (
                f"L-BFGS used all of max_iter={history.max_iter} iterations, and the last few "
                f"still gained {gain:.3g} in log likelihood. Raise max_iter."
            )
        return Optimum(free, best, losses[-1], self.objective.rows, shortfall)

    def given(self, optimizer: Callable[..., Any], start: Optimum, entries: int) -> Optimum:
        """Call an optimiser as scikit-learn does, on the loss summed over the entries of y."""
        free, first = start.parametrisation, start.parametrisation.clip(start.theta)
        without_gradient = replace(start, parametrisation=free.without_gradient())

        def total(theta: np.ndarray, eval_gradient: bool = True) -> Any:
            at = start if eval_gradient else without_gradient
            loss, gradient = self.evaluate(at, np.asarray(theta, np.float64))
            return (entries * loss, entries * gradient) if eval_gradient else entries * loss

        answer = optimizer(total, first.copy(), bounds=free.bounds.copy())
        try:
            found, _ = answer
            theta = np.array(found, np.float64).reshape(first.shape)
        except (TypeError, ValueError):
            theta = np.full(first.shape, np.nan)
        if not np.isfinite(theta).all():
            raise ValueError(
                f"optimizer must return a finite theta of shape {first.shape} and the objective "
                f"there, not {answer!r}."
            )
        loss = total(theta, eval_gradient=False) / entries
        self.history.record(self.stage, loss, free.describe(theta))
        return Optimum(free, theta, loss, self.objective.rows)
