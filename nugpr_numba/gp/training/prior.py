"""A prior that draws the lengthscales of a named kernel together, when there are few rows.

With a lengthscale for each of many columns, a few rows can be fitted all too well, and the error
bars come out too narrow. So the log lengthscales, each in units of its column's spread, are taken
to scatter about one shared value. How widely they scatter is unknown too, and integrating that out
leaves a heavy tail. Columns that look alike by chance get nearly the same lengthscale, while clear
evidence can still switch a column off. With ``c`` their deviations from their mean:

    penalty = (columns - 1) / 2 * log(1 + mean(c^2) / usual variance)
"""

import math
from dataclasses import replace

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.gp.likelihood.closed_form import Evaluation, Objective
from nugpr_numba.gp.training.history import Optimum
from nugpr_numba.gp.training.job import Job


def _strength(job: Job) -> float:
    """It fades from 1 to 0 as the rows grow. A kernel object keeps the bare likelihood."""
    columns = int(job.data.extent.varies.sum())
    if not job.is_named or job.settings.optimizer in (None, "algorithm1") or columns < 2:
        return 0.0
    return float(
        np.clip(2 - len(job.data) / columns / job.settings.tuning.prior_rows_a_column, 0, 1)
    )


def widened(job: Job, optimum: Optimum) -> Optimum:
    """Scale the variances up as Bessel's correction does, for the rows that the fit has used up.

    That leaves the mean as it is.
    """
    data, free = job.data, optimum.parametrisation
    if not _strength(job):
        return optimum
    used = _strength(job) * (data.extent.varies.sum() + 1)
    growth = math.log1p(min(used / data.y.size, 1.0))
    return replace(optimum, theta=free.clip(optimum.theta + growth * ~free.is_lengthscale))


def with_prior(job: Job, objective: Objective) -> Objective:
    """Add the penalty to the objective."""
    data, is_used, strength = job.data, job.data.extent.varies, _strength(job)
    if not strength:
        return objective
    columns, tuning = int(is_used.sum()), job.settings.tuning
    weight = strength * (columns - 1) / data.y.size  # A loss is of one entry of y.

    def evaluate(kernel: FlatKernel) -> Evaluation:
        plain = objective.evaluate(kernel)
        logs = np.log(kernel.weights[0, is_used] * data.extent.spread[is_used])
        deviations, usual = logs - logs.mean(), columns * tuning.lengthscale_variance
        scatter, gradients = float(deviations @ deviations), plain.gradients.copy()
        gradients[0, np.flatnonzero(is_used)] += weight * deviations / (usual + scatter)
        loss = plain.loss + weight / 2 * math.log1p(scatter / usual)
        return replace(plain, loss=loss, gradients=gradients)

    return Objective(evaluate, objective.rows)
