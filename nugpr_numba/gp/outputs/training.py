"""Finds the most probable coregionalisation, by Levenberg and Marquardt's damped Newton steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nugpr_numba.backends.host import thread_map
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.outputs.coregionalisation import Coregionalisation
from nugpr_numba.gp.outputs.likelihood import Block, evaluate
from nugpr_numba.gp.outputs.parameters import TERMS, Parameters
from nugpr_numba.gp.outputs.start import Start
from nugpr_numba.gp.settings import Settings
from nugpr_numba.gp.training.history import History
from nugpr_numba.gp.tuning import Tuning

_LONGEST_STEP = 3.0
_FIRST_DAMPING, _LEAST_DAMPING = 1.0, 0.01


@dataclass(frozen=True, eq=False)
class Quadratic:
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray

    def step(self, damping: float) -> np.ndarray:
        stable = 1e-12 * self.curvature.diagonal()  # Without noise, the curvature is huge.
        ridge = np.diag(damping + stable)
        step = -np.linalg.solve(self.curvature + ridge, self.gradient)
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)

    def expected_gain(self, step: np.ndarray) -> float:
        return float(-self.gradient @ step - step @ self.curvature @ step / 2)


@dataclass(frozen=True, eq=False)
class Objective:
    parameters: Parameters
    blocks: list[Block]
    prior_mean: np.ndarray
    prior_precision: np.ndarray
    threads: int

    def at(self, theta: np.ndarray) -> Quadratic:
        model, derivatives = self.parameters.unpack(theta)
        work = partial(
            evaluate, model=model, derivatives=derivatives, varies=self.parameters.varies
        )
        found = zip(*thread_map(self.threads, work, self.blocks), strict=True)
        loss, gradient, curvature, grad_matrices = (np.sum(each, axis=0) for each in found)
        pull = self.prior_precision * (theta - self.prior_mean)
        curvature += self.parameters.slope_curvature(theta, grad_matrices)
        return Quadratic(
            loss=loss + pull @ (theta - self.prior_mean) / 2,
            gradient=gradient + pull,
            curvature=curvature + np.diag(self.prior_precision),
        )


def _prior(start: Start, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """Return its mean and precision. The lengthscales scatter about those that the engine found."""
    parameters = start.parameters
    outputs, columns = len(parameters.order), len(parameters.varies)
    shapes = ((TERMS, columns), (TERMS + 1, outputs), (TERMS + 1, outputs, outputs))

    def filled(values: tuple[float, float, float]) -> np.ndarray:
        return parameters.pack(*map(np.full, shapes, values))

    mean = filled((np.nan, np.log(tuning.coregional_variance), 0.0))
    return np.where(np.isnan(mean), start.theta, mean), filled(tuning.coregional_spreads) ** -2.0


def train(
    data: ScaledData, known_noise: np.ndarray, start: Start, settings: Settings, history: History
) -> tuple[Coregionalisation, bool]:
    """Return the coregionalisation, and whether it converged."""
    blocks = [Block.of(data, known_noise, rows) for rows in start.blocks]
    prior = _prior(start, settings.tuning)
    objective = Objective(start.parameters, blocks, *prior, settings.threads)
    values = sum(len(block.y) for block in blocks)
    tolerance = settings.tuning.coregional_tolerance * max(values, settings.tuning.cheap_exact_rows)
    theta, damping, is_level = start.theta, _FIRST_DAMPING, settings.optimizer is None
    here = objective.at(theta)
    for _ in range(settings.max_iter):
        step = here.step(damping)
        if is_level := here.expected_gain(step) < tolerance:
            break
        try:
            there = objective.at(theta + step)
        except NotPositiveDefiniteError:
            there = here
        # This is Nielsen's rule: the better the gain was foreseen, the less the damping.
        ratio = np.clip((here.loss - there.loss) / here.expected_gain(step), -1.0, 1.0)
        growth = 4.0 if ratio <= 0 else max(1 - (2 * ratio - 1) ** 3, 1 / 3)
        damping = max(growth * damping, _LEAST_DAMPING)
        if ratio > 0:
            theta, here = theta + step, there
            history.record("coregionalisation", here.loss / values + np.log(2 * np.pi) / 2, {})
    return start.parameters.unpack(theta)[0], is_level
