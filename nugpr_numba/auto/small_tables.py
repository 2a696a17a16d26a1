"""Calibration by cross-validation, for a table of real values that has no rows to spare."""

from dataclasses import replace

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.calibration.fitting import RealCalibration
from nugpr_numba.auto.calibration.surroundings import SIGNS
from nugpr_numba.auto.columns.encoding import Inputs
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.predictor import condition
from nugpr_numba.auto.start import plain_structure
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

# Under this many rows, those held aside could not show that a learned model is safe.
SMALL_TABLE_ROWS = 150
FOLDS = 5


def cross_validate(
    executor: Executor,
    settings: Settings,
    inputs: Inputs,
    level_counts: list[int],
    targets: Targets,
) -> tuple[RealCalibration, float]:
    """Also returns the RMSE. Each fold learns its own kernel, since few rows overfit that too."""
    (errors, variance), folds = np.empty((2, len(targets))), np.arange(len(targets)) % FOLDS
    for fold in range(FOLDS):
        known, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        own = targets[known]
        mean = np.average(own.y[:, 0], weights=own.weights)
        own = replace(own, y=own.y - mean)
        structure = plain_structure(
            executor, settings, inputs[known], level_counts, own, held[:0], Progress()
        )
        design = structure.knots.design(inputs)
        made = structure.apply(design, known)
        predictor = condition(executor, settings, structure, None, made, own, own.y, Progress())[0]
        found = predictor.latent(executor, structure.apply(design, held))
        errors[held] = (targets.y[held] - mean - found.mean)[:, 0]
        variance[held] = found.variance + found.noise + targets.known_noise[held]
    # So few rows give no local signs. Each counts as half remote, to set both levels alike.
    signs = np.tile(np.eye(SIGNS)[0] / 2, (len(targets), 1))
    weights = np.minimum(targets.weights, 1.0)  # A heavy row is still only one error.
    calibration = RealCalibration.fit(errors, variance, signs, weights, len(targets))
    return calibration, float(np.average(errors**2, weights=weights)) ** 0.5
