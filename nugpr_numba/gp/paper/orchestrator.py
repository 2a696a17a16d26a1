"""Algorithm 1 of Zhao and Sarin (2025): Adam on finite differences of a loss estimated by PCG."""

from functools import partial

import numpy as np

from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.paper.block_preconditioner import BlockPreconditioner
from nugpr_numba.gp.paper.descent import FIRST_STEP, Softplus, forward_difference
from nugpr_numba.gp.paper.epoch import Epoch, Logbook
from nugpr_numba.gp.paper.loss import draw_probes, estimate_loss
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.adam import Adam
from nugpr_numba.gp.training.history import History, Optimum


def algorithm1(
    rows: DeviceRows, start: Optimum, softplus: Softplus, history: History, settings: Settings
) -> Optimum:
    """Learn the hyperparameters. Adam moves ``raw``, which ``softplus`` maps to their values."""
    parametrisation, tolerance = start.parametrisation, settings.cg_tolerance
    probes = draw_probes(rows, settings.n_probes, settings.seed)
    raw = softplus.raw(parametrisation.clip(start.theta))
    adam = Adam(len(raw))
    steps, gradient = np.full(len(raw), FIRST_STEP), np.zeros(len(raw))
    logbook = Logbook(history, start, rows.partition.rows)

    while history.iterations_left:
        with rows.backend.annotate("epoch"):
            # 1. Factorise the diagonal blocks. This preconditions every solve of the epoch.
            kernel = parametrisation.flat(softplus.theta(raw))
            preconditioner = BlockPreconditioner(rows, kernel)

            # 2. Estimate the loss at the current hyperparameters.
            base = estimate_loss(preconditioner, kernel, probes, tolerance)
            epoch = Epoch(parametrisation, softplus, raw, preconditioner, probes, tolerance, base)

            # 3. Nudge each hyperparameter in turn, halving the nudge until its slope settles.
            for i in range(len(raw)):
                gradient[i], steps[i] = forward_difference(partial(epoch.rise, i), steps[i])

        logbook.record(epoch, gradient)
        if not (epoch.converged and np.isfinite(gradient).all()):
            return logbook.stalled(epoch)
        del epoch, preconditioner  # This frees the factor before the next one is made.

        # 4. Move the hyperparameters by one step of Adam.
        raw = softplus.capped(raw + adam.step(gradient, settings.learning_rate))

    return logbook.finished(softplus.theta(raw))
