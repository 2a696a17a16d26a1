"""L-BFGS on a closed-form objective."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.likelihood.closed_form import Objective
from nugpr_numba.gp.training.history import History, Optimum

_PATIENCE = 3  # One short step often comes just before a long one.
_MOST_TIES = 2  # A line search with so many trials that tie with its best one is lost in round-off.


def loss_and_gradient(
    objective: Objective, parametrisation: Parametrisation, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    evaluation = objective.evaluate(parametrisation.flat(theta))
    gradient = parametrisation.gradient(theta, evaluation.gradients, evaluation.noise_gradient)
    return evaluation.loss, gradient


def minimise(
    objective: Objective,
    parametrisation: Parametrisation,
    start: np.ndarray,
    tolerance: float,
    max_iter: int,
    history: History,
    stage: str,
    steps: np.ndarray | None = None,
) -> Optimum:
    """Descend until a few iterations together gain less than ``tolerance`` in log likelihood.

    ``steps`` are the units of the entries of theta. L-BFGS is quickest if the loss curves about as
    much in each of those units.
    """
    start, units = parametrisation.clip(start), np.ones(len(start)) if steps is None else steps
    first_loss, first_gradient = loss_and_gradient(objective, parametrisation, start)
    losses, best, count = [first_loss], start, len(objective.rows)
    # L-BFGS-B's first step is the gradient itself. From a poor start, a long one lands on the
    # plateau where everything is noise, so the loss is scaled to keep that step within 1.
    scale = max(np.abs(first_gradient * units**2).max(), 1.0)

    least, ties = first_loss, 0

    def watch_line_search(loss: float) -> None:
        nonlocal least, ties
        least, ties = min(least, loss), ties + (0 <= count * (loss - least) < tolerance)
        if ties == _MOST_TIES:
            raise StopIteration

    def scaled(offset: np.ndarray) -> tuple[float, np.ndarray]:
        if not offset.any():
            return 0.0, first_gradient * units / scale
        try:
            with np.errstate(all="ignore"):
                theta = start + units * offset
                loss, gradient = loss_and_gradient(objective, parametrisation, theta)
        except (NotPositiveDefiniteError, np.linalg.LinAlgError):
            loss, gradient = np.inf, offset
        if math.isfinite(loss) and np.isfinite(gradient).all():
            watch_line_search(loss)
            return (loss - first_loss) / scale, gradient * units / scale
        return 1.0, np.zeros_like(offset)  # This is worse than the start, so the search backs off.

    def recent_gain() -> float:
        return count * (losses[max(len(losses) - 1 - _PATIENCE, 0)] - losses[-1])

    def end_epoch(intermediate_result: Any) -> None:
        nonlocal best, ties
        best, ties = parametrisation.clip(start + units * intermediate_result.x), 0
        losses.append(float(first_loss + scale * intermediate_result.fun))
        history.record(stage, losses[-1], parametrisation.describe(best))
        if len(losses) > _PATIENCE and recent_gain() < tolerance:
            raise StopIteration

    if max_iter > 0:
        # SciPy's `minimize`, and its own way to share a call between the value and the gradient,
        # would add a tenth to the time of a small fit.
        once = lru_cache(maxsize=1)(lambda offset: scaled(np.frombuffer(offset)))
        with suppress(StopIteration):
            fmin_l_bfgs_b(
                lambda offset: once(offset.tobytes())[0],
                np.zeros_like(start),
                lambda offset: once(offset.tobytes())[1],
                bounds=((parametrisation.bounds - start[:, None]) / units[:, None]).tolist(),
                m=30,
                factr=0.0,
                pgtol=1e-9,
                maxiter=max_iter,
                maxls=12,
                callback=end_epoch,
            )
    shortfall = ""
    if len(losses) > max_iter and not 0 < recent_gain() < tolerance:
        shortfall = (
            f"L-BFGS used all of max_iter={history.max_iter} epochs, and the last few still "
            f"gained {recent_gain():.3g} in log likelihood. Raise max_iter."
        )
    return Optimum(parametrisation, best, losses[-1], objective.rows, shortfall)
