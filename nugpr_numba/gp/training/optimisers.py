"""scikit-learn's way to optimise: its L-BFGS-B or the user's own function, from several starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.kernels.parameters import Hyperparameters
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import History

# It takes theta and whether the gradient is wanted, and returns the loss and that gradient.
Loss = Callable[[np.ndarray, bool], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Outcome:
    theta: np.ndarray
    loss: float
    shortfall: str = ""  # Why it did not converge, if it did not


def random_starts(hyperparameters: Hyperparameters, settings: Settings) -> np.ndarray:
    """Draw ``n_restarts_optimizer`` values of theta, evenly between the logs of the bounds."""
    bounds = hyperparameters.bounds
    if not settings.restarts:
        return np.empty((0, len(bounds)))
    if not (np.abs(bounds) < np.log(1e299)).all():
        raise ValueError(
            "n_restarts_optimizer draws its starts from between the kernel's bounds, so each bound "
            "must be positive and finite."
        )
    rng = np.random.default_rng(settings.seed)
    return rng.uniform(bounds[:, 0], bounds[:, 1], (settings.restarts, len(bounds)))


@dataclass(frozen=True, eq=False)
class Optimiser:
    loss: Loss
    entries: int  # The loss times this is the negative log likelihood, which an optimiser expects.
    hyperparameters: Hyperparameters
    settings: Settings
    history: History

    def best_from(self, start: np.ndarray, stage: str) -> Outcome:
        """Run from this start and from the random ones, and keep the best."""
        others = random_starts(self.hyperparameters, self.settings)
        outcomes = [self._run(self.hyperparameters.clip(start), stage)]
        outcomes += [self._run(each, "random start") for each in others]
        return min(outcomes, key=lambda each: each.loss)

    def _total(self, theta: np.ndarray, eval_gradient: bool = True) -> Any:
        """This is the function that scikit-learn hands to an optimiser."""
        theta = np.asarray(theta, np.float64)
        try:
            with np.errstate(all="ignore"):
                loss, gradient = self.loss(theta, eval_gradient)
        except (NotPositiveDefiniteError, np.linalg.LinAlgError):
            loss, gradient = np.inf, theta
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            loss, gradient = np.inf, np.zeros(len(theta))
        total = self.entries * loss
        return (total, self.entries * gradient) if eval_gradient else total

    def _record(self, stage: str, theta: np.ndarray, total: float) -> None:
        self.history.record(stage, total / self.entries, self.hyperparameters.describe(theta))

    def _run(self, start: np.ndarray, stage: str) -> Outcome:
        if callable(self.settings.optimizer):
            return self._run_given(self.settings.optimizer, start, stage)

        def end_epoch(intermediate_result: Any) -> None:
            self._record(stage, intermediate_result.x, float(intermediate_result.fun))

        found = minimize(
            self._total,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self.hyperparameters.bounds,
            callback=end_epoch,
            options={"maxiter": self.settings.max_iter, "ftol": 1e-12},
        )
        shortfall = ""
        if found.nit >= self.settings.max_iter:
            shortfall = f"L-BFGS used all of max_iter={found.nit} epochs. Raise max_iter."
        return Outcome(found.x, float(found.fun) / self.entries, shortfall)

    def _run_given(self, optimizer: Callable[..., Any], start: np.ndarray, stage: str) -> Outcome:
        answer = optimizer(self._total, start.copy(), bounds=self.hyperparameters.bounds.copy())
        try:
            found, _ = answer
            theta = np.array(found, np.float64).reshape(start.shape)
        except (TypeError, ValueError):
            theta = np.full(start.shape, np.nan)
        if not np.isfinite(theta).all():
            raise ValueError(
                f"optimizer must return a finite theta of shape {start.shape} and the objective "
                f"there, not {answer!r}."
            )
        total = self._total(theta, False)
        self._record(stage, theta, total)
        return Outcome(theta, total / self.entries)
