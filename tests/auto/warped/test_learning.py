"""The learning ends early only once its gains have ended, and then on its smallest steps."""

import numpy as np
import pytest

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped import learning
from nugpr_numba.auto.warped.adam import RATE, Descent
from nugpr_numba.auto.warped.holdout import Holdout
from nugpr_numba.auto.warped.objective import Objective
from nugpr_numba.backends.cpu import CpuBackend
from tests.auto.warped.problems import random_structure

STEADY = -0.004 * np.arange(9)  # No round gains much, but any three of them do.
LEVEL = np.array([0.0] + [-0.1] * 8)


@pytest.mark.parametrize(
    ("losses", "near_rows", "name", "rounds"),
    [
        (LEVEL, 1000, "gaussian", 5),
        (0 * LEVEL, 1000, "gaussian", 4),
        (STEADY, 1000, "gaussian", 8),
        (LEVEL, 999, "gaussian", 8),
        (LEVEL, 1000, "student", 8),
    ],
)
def test_the_rounds_that_are_run(monkeypatch, losses, near_rows, name, rounds):
    rng, rows, rates, scripted = np.random.default_rng(0), np.arange(1050), [], iter(losses)
    start, design = random_structure(rng, len(rows))
    y = rng.normal(size=(len(rows), 1))
    targets = Targets(LIKELIHOODS[name], y, np.ones(len(y)), *np.zeros((2, len(y))))
    objective = Objective(CpuBackend(1), design, targets, y.copy())
    holdout = Holdout(rows[1000:], rows[:near_rows], rows[:0], rows[:0])
    step = Descent.step
    monkeypatch.setattr(learning, "_loss_of", lambda *_: next(scripted))
    monkeypatch.setattr(Descent, "step", lambda *each: (rates.append(each[-1]), step(*each)))

    learning.learn(objective, start, holdout, rng, Progress())
    assert len(rates) == 10 * rounds
    assert rates[0] == RATE and (np.diff(rates) < 0).all() and rates[-1] < 0.02 * RATE
