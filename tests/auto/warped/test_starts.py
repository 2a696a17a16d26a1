"""The fitted trend and the fine scale that a structure can start from."""

import numpy as np
import pytest

from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped.additive import with_additive_trend
from nugpr_numba.auto.warped.fine_scale import with_fine_scale
from tests.auto.tables import rms
from tests.auto.warped.problems import random_structure

ROWS = np.arange(20_000)


def truth_and_start(rng):
    """A random structure with one log noise, and the same with no trend."""
    structure, design = random_structure(rng, len(ROWS))
    values = structure.parameters
    for name in ("linear", "bends", "effects"):
        values[name][..., -1] = 0.0
    values["linear"] *= 4
    flat = {name: 0 * values[name] for name in ("bias", "linear", "bends", "effects")}
    return structure.apply(design).trend, structure.at(values | flat), design


@pytest.mark.parametrize("name", ["gaussian", "poisson", "bernoulli"])
def test_the_fitted_trend_is_near_the_true_one(name):
    rng = np.random.default_rng(0)
    truth, start, design = truth_and_start(rng)
    offset = rng.normal(size=len(ROWS)) * (name == "poisson")
    y = {
        "gaussian": rng.normal(truth),
        "poisson": rng.poisson(np.exp(truth + offset[:, None])),
        "bernoulli": rng.logistic(truth) > 0,
    }[name]
    targets = Targets(LIKELIHOODS[name], 1.0 * y, np.ones(len(y)), np.zeros(len(y)), offset)
    found = with_additive_trend(start, design, targets, ROWS).apply(design).trend
    assert rms(found - truth) < 0.3 * truth.std()


def test_a_fine_scale_is_found_in_its_column_and_not_in_noise():
    rng = np.random.default_rng(0)
    _, start, design = truth_and_start(rng)
    noise, step = rng.normal(size=(len(ROWS), 1)), 0.01
    assert with_fine_scale(start, design, noise, ROWS) is None
    cells = np.unique(design.straight[:, 0] // step, return_inverse=True)[1]
    fine = with_fine_scale(start, design, noise + rng.normal(size=(len(ROWS), 1))[cells], ROWS)
    lengths = np.exp(-fine.parameters["log_scales"]) / start.knots.straight_units
    assert step / 3 < lengths[0] < 3 * step and lengths[1:].min() > 10 * step
    assert fine.signal == pytest.approx(1, abs=0.2)
