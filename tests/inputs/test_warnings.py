"""A fit in trouble gives one warning, with a figure and a remedy, and keeps its best result."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    WhiteKernel,
)

from nugpr_numba import (
    AllNoiseWarning,
    BoundWarning,
    JitterWarning,
    NotConvergedWarning,
    NotPositiveDefiniteError,
    NuGPR,
    UpdateWarning,
)
from nugpr_numba.gp.posterior import exact
from tests.fits import reloaded
from tests.inputs.regimes import LARGE, MEDIUM, PAPER, SMALL, across, moments, rms, sample, truth


def warned_once(category, pattern, call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    assert [each.category for each in seen] == [category]
    assert Path(seen[0].filename).parent == Path(__file__).parent  # It points at the caller.
    assert re.search(pattern, str(seen[0].message))
    return result


@across(SMALL, MEDIUM, LARGE)
def test_too_few_epochs(regime):
    X, y, queries = sample(regime.rows)
    model = warned_once(
        NotConvergedWarning,
        r"max_iter=2 .*gained \d.*Raise max_iter",
        lambda: regime.fit(X, y, {"max_iter": 2}),
    )
    assert model.n_iter_ == 2
    assert rms(model.predict(queries) - truth(queries)) < 0.2


def test_cg_that_stops_short(monkeypatch):
    monkeypatch.setattr(exact, "_MAX_ITERATIONS", 1)
    X, y, queries = sample(1500)
    model = NuGPR("matern12", optimizer=None, dense_limit=0, posterior="exact")
    warned_once(NotConvergedWarning, r"residual of \d.*dense_limit", lambda: model.fit(X, y))
    assert rms(model.predict(queries) - truth(queries)) < 0.3


@across(SMALL, LARGE, PAPER)
def test_a_hyperparameter_on_its_bound(regime):
    X, y, _ = sample(regime.rows)
    kernel = ConstantKernel() * RBF(0.5, (0.1, 0.6)) + WhiteKernel(0.1)
    model = warned_once(
        BoundWarning,
        r"length_scale = 0\.6 \(upper\).*Widen",
        lambda: regime.fit(X, y, {"kernel": kernel}),
    )
    assert model.kernel_.k1.k2.length_scale == pytest.approx(0.6)


@across(SMALL, MEDIUM, LARGE, PAPER)
def test_y_in_another_order_than_X(regime):
    X, y, queries = sample(regime.rows)
    shuffled = np.random.default_rng(0).permutation(y)
    model = warned_once(
        AllNoiseWarning, r"\d+% of the variance.*same order", lambda: regime.fit(X, shuffled)
    )
    assert moments(model, queries)[1].mean() == pytest.approx(y.std(), rel=0.2)


@pytest.mark.parametrize(
    ("x_unit", "y_unit"), [(1e4, 1.0), (1e-4, 1.0), (1.0, 1e4), (1.0, 1e-4), (1e50, 1.0)]
)
def test_paper_says_when_units_leave_it_flat(x_unit, y_unit):
    X, y, _ = sample(100)
    warned_once(AllNoiseWarning, "tandardise", lambda: PAPER.fit(X * x_unit, y * y_unit))


@pytest.mark.parametrize("x_unit", [1e4, 1e-3])
def test_a_kernel_object_that_starts_in_the_wrong_units_recovers(x_unit):
    X, y, queries = sample(100)
    model = NuGPR(ConstantKernel() * RBF()).fit(X * x_unit, y)
    assert rms(model.predict(queries * x_unit) - truth(queries)) < 0.1


def test_update_says_when_the_kernel_was_learned_from_a_constant():
    X, y, _ = sample(50)
    model = NuGPR().fit(X[:1], y[:1])
    warned_once(
        UpdateWarning, r"constant on the first 1 rows.*Call fit", lambda: model.update(X, y)
    )


def test_update_measures_growth_from_the_fit_and_not_from_the_last_update(tmp_path):
    X = np.arange(250.0)[:, None]
    y = X[:, 0] + np.random.default_rng(0).normal(size=250)
    model = reloaded(NuGPR("rbf").fit(X[:100], y[:100]).update(X[100:160], y[100:160]), tmp_path)
    warned_once(UpdateWarning, r"grew 2\.[45]", lambda: model.update(X[160:], y[160:]))


def test_a_dot_product_of_calendar_years_hides_small_noise():
    years = np.linspace(1990, 2010, 200)[:, None]
    y = 0.3 * years[:, 0] + 0.003 * np.random.default_rng(0).normal(size=200)
    model = NuGPR(DotProduct(1.0) + WhiteKernel(0.1, (1e-12, 1.0)))
    warned_once(JitterWarning, "centre X", lambda: model.fit(years, y))
    assert 0.7 < model.fit(years - 1990, y).noise_variance_ / 0.003**2 < 1.3


def test_a_slightly_indefinite_kernel_gets_jitter():
    X = sample(50)[0] * [1.0, 1e-4]
    kernel = ExpSineSquared(1.0, 2.0)
    lowest = np.linalg.eigvalsh(kernel(X))[0]
    model = NuGPR(kernel, optimizer=None, normalize_y=False)
    warned_once(JitterWarning, r"jitter of \d.*WhiteKernel", lambda: model.fit(X, X[:, 0]))
    assert -lowest < model.jitter_ < -100 * lowest


def test_a_large_mean_that_is_not_taken_off():
    X, y, _ = sample(100)
    model = NuGPR(normalize_y=False)
    warned_once(JitterWarning, r"\d times that of y.*normalize_y", lambda: model.fit(X, y + 1e6))


def test_a_truly_indefinite_kernel_is_refused():
    X, y, _ = sample(50)
    with pytest.raises(NotPositiveDefiniteError, match=r"ExpSineSquared.*one column"):
        NuGPR(ExpSineSquared(), optimizer=None).fit(X, y)
