"""The marginal likelihood of one block of rows, with its gradient and its curvature.

With ``a = K^-1 y``, the loss changes by ``sum((K^-1 - a a^T) * dK) / 2``. Its curvature is taken
as the *average information* ``(dK a)^T K^-1 (dK a) / 2`` of Gilmour, Thompson and Cullis (1995),
which is never negative and needs no product of two large matrices.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.auto.exact.covariance import Derivatives, Points
from nugpr_numba.auto.exact.sites import Sites
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.backends.host import inverse_and_root

_CURVED_OUTPUTS = 3  # The curvature only steers the steps, so a few outputs may stand for all.


@dataclass(frozen=True, eq=False)
class Evaluation:
    loss: float  # The negative log likelihood of the sites, but for a constant
    gradient: np.ndarray
    root: np.ndarray  # ``root.T @ root`` is the curvature.
    sites: Sites  # The next ones


def evaluate(points: Points, targets: Targets, sites: Sites) -> Evaluation:
    derivatives, outputs = Derivatives(points), sites.values.shape[1]
    matrix = derivatives.matrix()
    matrix[np.diag_indices(len(points))] += sites.noise(points.noise, targets)
    weights, whiten = inverse_and_root(matrix)
    alpha = weights @ sites.values
    precisions = weights.diagonal().copy()
    loss = np.vdot(alpha, sites.values) / 2 - outputs * np.log(whiten.diagonal()).sum()

    weights -= (alpha / outputs) @ alpha.T
    update = sites.updated(points.noise, targets, alpha, precisions)
    gradient = derivatives.contracted(weights, 2 * update.grad_log_noise / outputs).vector()

    curved = np.argsort(-np.square(alpha).sum(axis=0), kind="stable")[:_CURVED_OUTPUTS]
    moves = [derivatives.times(alpha[:, at], update.noise_moves[:, at]) for at in curved]
    root = np.vstack([whiten @ each for each in moves]) * (outputs / len(curved) / 2) ** 0.5
    return Evaluation(float(loss), gradient * (outputs / 2), root, update.sites)
