"""``transform`` and ``bounds`` are carried through every answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, ndtr, ndtri
from scipy.stats import lognorm, norm

import nugpr_numba
from nugpr_numba.auto.calibration.distributions import RealValues, Shape
from nugpr_numba.auto.calibration.pooling import Pooled, Transformed
from nugpr_numba.auto.transforms import Bounds, Transform, found_bounds
from tests.auto.tables import answers, covered, regressor, rms, warped_regressor, wave
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

NORMAL = Shape(np.ones(1), np.zeros(1), np.ones(1))
INVERSES = {"log": np.exp, "sqrt": lambda z: (z + 1.5) ** 2, "logit": lambda z: expit(2 * z)}
FAR = np.array([[30.0, -30.0], [0.8, 0.0], [-0.8, 0.0]])


def alone(mean, std, transform, bounds):
    part = Transformed(RealValues(mean, std, NORMAL), transform)
    return Pooled([part], np.ones(1), part.estimate(bounds), bounds)


@fewer_examples(3)
@given(seeds)
def test_a_log_member_is_lognormal(seed):
    rng, levels = np.random.default_rng(seed), np.array([0.001, 0.3, 0.99])
    mean, std, y = rng.normal(size=5), rng.uniform(0.05, 0.8, 5), rng.lognormal(size=5)
    found = alone(mean, std, Transform("log", unit=1e6, offset=-np.log(1e6)), Bounds(low=0.0))
    law = lognorm(std, scale=np.exp(mean))
    assert_close(found.mean, law.mean(), 1e-5, law.mean())
    assert_close(found.std, law.std(), 1e-4, law.std())
    assert_close(found.at_scores(ndtri(levels)), law.ppf(levels[:, None]).T, 1e-8)
    assert_close(found.log_density(y), law.logpdf(y), 1e-8)
    assert_close(found.ranks(y)[0], law.cdf(y), 1e-8, 1.0)


def test_what_would_pass_a_bound_lies_on_it():
    y = np.array([-1.0, 0.0, 0.5, 2.0, 2.5])
    found = alone(np.ones(5), np.ones(5), Transform(), Bounds(0.0, 2.0))
    expected = [0.0, ndtr(-1), norm.pdf(0.5), ndtr(-1), 0.0]
    assert_close(np.exp(found.log_density(y)), expected, 1e-8)
    assert_close(np.array(found.ranks(y))[:, 1], [0.0, ndtr(-1)], 1e-8)


@pytest.mark.parametrize("name", [*INVERSES, "auto"])
def test_the_density_of_a_stack_has_its_mean_its_std_and_its_quantiles(name):
    X, y, _ = wave(150, noise=0.25)
    model, row = regressor(transform=name).fit(X, INVERSES.get(name, np.exp)(y)), X[:1] + 0.1
    grid = np.linspace(*model.predict_quantiles(row, [1e-7, 1 - 1e-7])[0], 6001)
    mass = np.exp(model.log_density(np.repeat(row, len(grid), axis=0), grid)) * (grid[1] - grid[0])
    (mean,), (std,) = model.predict(row, return_std=True)
    assert_close(
        [mass.sum(), mass @ grid / mean, np.sqrt(mass @ (grid - mean) ** 2) / std], np.ones(3), 3e-3
    )
    assert_close(
        np.interp(model.predict_quantiles(row, [0.1, 0.9])[0], grid, mass.cumsum()),
        [0.1, 0.9],
        3e-3,
    )
    assert model.sample_y(row, 40_000).mean() == pytest.approx(mean, abs=0.02 * std)
    assert model.predict(row) == mean


@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize(("rows", "make"), [(300, regressor), (1200, warped_regressor)])
def test_a_transform_gives_the_mean_and_the_interval_of_y_itself(name, rows, make, tmp_path):
    (X, y, _), (X_new, y_new, truth) = wave(rows, noise=0.15), wave(2000, seed=1, noise=0.15)
    inverse, model = INVERSES[name], make(transform=name).fit(X, INVERSES[name](y))
    best = inverse(truth[:, None] + 0.15 * ndtri(np.linspace(0.005, 0.995, 100))).mean(axis=1)
    assert rms(model.predict(X_new) - best) < 0.17 * best.std()
    assert covered(model, X_new, inverse(y_new)).mean() == pytest.approx(0.95, abs=0.03)
    assert answers(model, FAR).min() >= 0 and model.log_density(FAR[:1], [-1.0]) == -np.inf
    model.save(tmp_path / "model")
    assert_close(answers(nugpr_numba.load(tmp_path / "model"), FAR), answers(model, FAR), 1e-9)


@pytest.mark.parametrize("bounds", [(-0.5, 0.5), (None, 0.5), (-0.5, np.inf)])
def test_nothing_leaves_the_bounds(bounds, tmp_path):
    low, high = (far if end is None else end for end, far in zip(bounds, Bounds(), strict=True))
    (X, y, _), (X_new, y_new, _) = wave(200), wave(500, seed=1)
    regressor(bounds=bounds).fit(X, y.clip(low, high)).save(tmp_path / "model")
    model, rows = nugpr_numba.load(tmp_path / "model"), np.vstack([X_new, FAR])
    for values in (
        model.predict(rows),
        model.predict_loo(),
        model.predict_quantiles(rows, [1e-9, 1 - 1e-9]),
        model.sample_y(rows, 20),
    ):
        assert low <= values.min() and values.max() <= high
    assert covered(model, X_new, y_new.clip(low, high)).mean() > 0.9


def test_no_bounds_and_no_transform_leave_y_alone():
    X, y, _ = wave(100)
    model = regressor(transform="none", bounds=None).fit(X, np.exp(3 * y))
    assert model.bounds_ == (None, None) and model.predict_interval(X).min() < 0


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng: rng.lognormal(size=200), Bounds(low=0.0)),
        (lambda rng: rng.normal(1, 1, 200).clip(0), Bounds(low=0.0)),
        (lambda rng: rng.beta(0.7, 0.7, 200), Bounds(0.0, 1.0)),
        (lambda rng: rng.beta(30, 1, 200), Bounds(0.0, 1.0)),
        (lambda rng: rng.normal(60, 30, 200).clip(0, 100), Bounds(0.0, 100.0)),
        (lambda rng: rng.normal(15, 4, 200), Bounds()),
        (lambda rng: rng.lognormal(size=200) - 0.5, Bounds()),
        (lambda rng: rng.lognormal(size=5), Bounds()),
    ],
)
def test_the_bounds_that_are_found(draw, expected):
    assert found_bounds(draw(np.random.default_rng(0))) == expected


@given(st.sampled_from(["none", *INVERSES]), st.floats(0.01, 0.99))
def test_a_known_noise_is_carried_by_the_slope(name, y):
    transform, ends = Transform(name, unit=1.0, scale=0.3), np.array([y - 1e-6, y + 1e-6])
    slope = np.diff(transform.forward(ends)) / 2e-6
    assert_close(transform.latent_noise(np.array([y]), np.array([1e-14])), 1e-14 * slope**2, 1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transform": "log"}, "over 0 for the log.* row 1 has 0"),
        ({"transform": "sqrt"}, "at least 0 for the sqrt.* row 3 has -1"),
        ({"transform": "logit"}, "strictly between 0 and 1.* row 1 has 0"),
        ({"transform": "logit", "bounds": (-2, 2)}, "strictly between -2 and 2.* row 2 has 2"),
        ({"bounds": (0, None)}, "at least 0.* row 3 has -1"),
        ({"bounds": (None, 1)}, "at most 1.* row 2 has 2"),
        ({"transform": "cube"}, "transform must be one of"),
        *(
            ({"bounds": each}, "bounds must be")
            for each in [(1, 0), 3, "no", (0, 1, 2), (np.nan, 1)]
        ),
        ({"likelihood": "poisson", "transform": "log"}, "are for real values"),
    ],
)
def test_a_transform_or_bounds_that_do_not_fit_are_refused(settings, message):
    y = [1, 0, 2, 1] if "likelihood" in settings else [0.5, 0, 2, -1]
    with pytest.raises(ValueError, match=message):
        regressor(**settings).fit(np.eye(4), y)
