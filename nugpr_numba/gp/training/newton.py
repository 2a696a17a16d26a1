"""Quasi-Newton steps on a costly objective, with the curvature of a cheap one that resembles it.

L-BFGS spends most of its evaluations on learning that curvature.
"""

from dataclasses import replace

import numpy as np

from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.likelihood.closed_form import Objective
from nugpr_numba.gp.training.history import History, Optimum
from nugpr_numba.gp.training.lbfgs import loss_and_gradient

_PROBE = 1e-2  # The step is wide, so that the round-off of float32 gradients does not show.
_MOST_STEPS = 15
_TRUSTED_STEP = 0.05  # Over so short a step the loss is quadratic, and needs no evaluation.


def _hessian(guide: Objective, at: Optimum) -> np.ndarray:
    """Estimate the Hessian by differences of the gradient, and make it positive definite."""
    points = at.theta + np.vstack([np.zeros(len(at.theta)), _PROBE * np.eye(len(at.theta))])
    gradients = np.array([loss_and_gradient(guide, at.parametrisation, each)[1] for each in points])
    differences = (gradients[1:] - gradients[0]) / _PROBE
    values, vectors = np.linalg.eigh((differences + differences.T) / 2)
    return vectors * np.maximum(np.abs(values), 0.1 / len(guide.rows)) @ vectors.T


def polish(
    objective: Objective,
    guide: Objective,
    start: Optimum,
    tolerance: float,
    history: History,
    stage: str,
) -> tuple[Optimum, bool]:
    """Return the best point, and whether under ``tolerance`` of log likelihood is left to gain."""
    parametrisation, best = start.parametrisation, start
    try:
        hessian = _hessian(guide, start)
        loss, gradient = loss_and_gradient(objective, parametrisation, start.theta)
        best = replace(start, loss=loss, rows=objective.rows, shortfall="")
        for _ in range(min(_MOST_STEPS, history.iterations_left)):
            free = parametrisation.clip(best.theta - gradient) != best.theta
            step = np.zeros(len(gradient))
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
            if -len(objective.rows) * (gradient @ step) / 2 < tolerance:
                is_short = np.abs(step).max() < _TRUSTED_STEP
                return replace(best, theta=parametrisation.clip(best.theta + is_short * step)), True
            theta = parametrisation.clip(best.theta + step / max(np.abs(step).max(), 1.0))
            loss, new_gradient = loss_and_gradient(objective, parametrisation, theta)
            step, change = theta - best.theta, new_gradient - gradient
            if not (np.isfinite(loss) and np.isfinite(change).all()):
                break
            if step @ change > 0:  # This is the BFGS update, which learns from a bad step too.
                image = hessian @ step
                hessian += np.outer(change, change) / (step @ change)
                hessian -= np.outer(image, image) / (step @ image)
            elif loss >= best.loss:
                break
            if loss < best.loss:
                best, gradient = replace(best, theta=theta, loss=loss), new_gradient
                history.record(stage, loss, parametrisation.describe(theta))
    except (NotPositiveDefiniteError, np.linalg.LinAlgError):
        pass  # The caller's line search knows how to back off.
    return best, False
