"""The choice of method needs no data, and a fitted model shows it."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF

from nugpr_numba import NuGPR
from nugpr_numba.gp.plan import Device, Sizes, make_plan
from nugpr_numba.gp.settings import Settings
from tests.fits import reloaded
from tests.inputs.regimes import sample

CPU, GPU = Device(), Device("cuda", 1, 6e11, 1e10)


def plan(rows, device=CPU, **parameters):
    return make_plan(Sizes(rows, rows), Settings.check(vars(NuGPR(**parameters))), device)


@pytest.mark.parametrize(
    ("rows", "device", "parameters", "likelihood", "posterior"),
    [
        (50, CPU, {}, "exact", "dense"),
        (2500, CPU, {}, "exact", "dense"),
        (3000, CPU, {}, "vecchia", "dense"),
        (3001, CPU, {}, "vecchia", "refined"),
        (200_000, CPU, {}, "vecchia", "local"),
        (200_000, GPU, {}, "vecchia", "refined"),
        (200_000, GPU, {"dtype": "float64"}, "vecchia", "local"),
        (200_000, Device(workers=8), {}, "vecchia", "refined"),
        (200_000, CPU, {"refinement_budget": np.inf}, "vecchia", "refined"),
        (200_000, CPU, {"posterior": "exact"}, "vecchia", "exact"),
        (5000, CPU, {"refinement_budget": 0}, "vecchia", "local"),
        (5000, CPU, {"optimizer": "algorithm1"}, "given clusters", "refined"),
    ],
)
def test_the_method(rows, device, parameters, likelihood, posterior):
    chosen = plan(rows, device, **parameters)
    assert chosen.training.stages[-1].sample.kind == likelihood
    assert chosen.posterior.method == posterior


@given(st.integers(3001, 80_000), st.floats(1e10, 1e14), st.floats(1.0, 100.0))
def test_a_larger_budget_never_asks_for_less(rows, budget, growth):
    less, more = (
        plan(rows, refinement_budget=each).posterior for each in (budget, budget * growth)
    )
    assert 0 < more.tolerance <= less.tolerance and more.products >= less.products >= 2


def test_nothing_is_trained_without_an_optimizer_or_on_one_row():
    assert not plan(100, kernel=RBF(), optimizer=None).training.stages
    assert not plan(100, optimizer=None).training.learns
    assert not plan(1).training.stages


def test_a_fitted_model_says_how_it_was_fitted(tmp_path):
    X, y, _ = sample(150)
    gp = NuGPR(dense_limit=120, refinement_budget=np.inf).fit(X[:100], y[:100])
    assert gp.plan_.startswith("100 rows, on the CPU.")
    assert "exact likelihood" in gp.plan_ and "dense Cholesky" in gp.plan_
    assert repr(gp.plan_) == str(gp.plan_)
    for rows in (slice(100, 110), slice(110, None)):
        gp.update(X[rows], y[rows])
    assert gp.plan_.count("Updated") == 1 and "Updated to 150 rows" in gp.plan_
    assert "dense" not in gp.plan_ and "64 neighbours" in gp.plan_
    assert reloaded(gp, tmp_path).plan_ == pickle.loads(pickle.dumps(gp)).plan_ == gp.plan_


def test_a_gpus_extra_budget_buys_only_the_digits_that_matter():
    assert plan(36_000).posterior.tolerance == 0.2
    assert plan(36_000, GPU).posterior.tolerance == 0.05
    assert plan(4000, GPU).posterior.tolerance == 0.001
