"""Quasi-Newton steps on a dear objective, from the curvature of a cheap one that resembles it.

L-BFGS would spend most of its evaluations on learning that curvature. On the exact likelihood of
2,000 rows, that more than doubles the time of a fit.
"""

from dataclasses import replace

import numpy as np

from nugpr_numba.gp.training.history import Optimum
from nugpr_numba.gp.training.lbfgs import Minimiser

_DIFFERENCE = 1e-2  # It is wide, so that the round-off of float32 gradients does not show.
_TRUSTED_STEP = 0.05  # Over so short a step the loss is quadratic, and needs no evaluation.


def _hessian(guide: Minimiser, at: Optimum) -> np.ndarray:
    """Estimate the Hessian by differences of the gradient, and make it positive definite."""
    _, gradient = guide.evaluate(at, at.theta)
    shifted = at.theta + _DIFFERENCE * np.eye(len(at.theta))
    gradients = np.array([guide.evaluate(at, theta)[1] for theta in shifted])
    differences = (gradients - gradient) / _DIFFERENCE
    values, vectors = np.linalg.eigh((differences + differences.T) / 2)
    least = 0.1 / len(guide.objective.rows)
    return vectors * np.maximum(np.abs(values), least) @ vectors.T


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Nocedal and Wright (2006), equation 6.19. ``change`` is of the gradient."""
    image = hessian @ step
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(image, image) / (step @ image)
    )


def polish(
    dear: Minimiser, guide: Minimiser, start: Optimum, tolerance: float, max_iter: int
) -> tuple[Optimum, bool]:
    """Return the best point, and whether less than ``tolerance`` of the loss is left to gain."""
    free = start.parametrisation
    hessian = _hessian(guide, start)
    loss, gradient = dear.evaluate(start, start.theta)
    if not np.isfinite(loss):
        return start, False
    best = Optimum(free, start.theta, loss, dear.objective.rows)
    for _ in range(max_iter):
        may_move = free.clip(best.theta - gradient) != best.theta
        step = np.zeros(len(gradient))
        step[may_move] = -np.linalg.solve(hessian[np.ix_(may_move, may_move)], gradient[may_move])
        length = np.abs(step).max()
        if -(gradient @ step) / 2 < tolerance:
            if length < _TRUSTED_STEP:
                best = replace(best, theta=free.clip(best.theta + step))
            return best, True

        theta = free.clip(best.theta + step / max(length, 1.0))
        loss, new_gradient = dear.evaluate(start, theta)
        step, change = theta - best.theta, new_gradient - gradient
        is_convex = np.isfinite(loss) and step @ change > 0
        if is_convex:  # The update learns from a bad step too.
            hessian = _bfgs_update(hessian, step, change)
        if loss < best.loss:
            best, gradient = replace(best, theta=theta, loss=loss), new_gradient
            dear.history.record(dear.stage, loss, free.describe(theta))
        elif not is_convex:
            break
    return best, False
