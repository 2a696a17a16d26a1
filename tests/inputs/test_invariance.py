"""What must change nothing: the origin and units of X and y, the test batch, and a second run."""

import random
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.inputs.regimes import (
    ALL,
    DEFAULTS,
    ITERATIVE,
    LARGE,
    LOCAL,
    MEDIUM,
    PAPER,
    PAPER_LARGE,
    SMALL,
    across,
    assert_same,
    fewer_examples,
    moments,
    sample,
)
from tests.strategies import seeds
from tests.tolerances import assert_close

# The inputs differ by round-off, which some tens of steps of an optimiser magnify.
REFIT = 1e-5
# Algorithm 1 takes differences of float32 losses, and stops CG at a residual of 0.01.
REFIT_PAPER = 1e-3

data_seeds = st.integers(0, 1)
units = st.sampled_from([5e4, 1e-3, 1e-12, 1e12]) | st.floats(1e-6, 1e6)


@cache
def _baseline(name, seed):
    regime = next(each for each in ALL if each.name == name)
    X, y, queries = sample(regime.rows, seed)
    X, queries = (np.round(each * 2**12) / 2**12 for each in (X, queries))  # Shifts are exact.
    model = regime.fit(X, y)
    return X, y, queries, model, moments(model, queries)


def baseline(regime, seed=0):
    return _baseline(regime.name, seed)


def lengthscales(model):
    return model.kernel_.k1.k2.length_scale


@pytest.mark.parametrize(
    ("regime", "method", "has_exact_stage"),
    [
        (SMALL, "dense", True),
        (MEDIUM, "dense", True),
        (LARGE, "refined", False),
        (LOCAL, "local", True),
        (ITERATIVE, "exact", True),
        (PAPER, "dense", False),
        (PAPER_LARGE, "refined", False),
    ],
)
def test_the_regimes_lie_on_both_sides_of_the_switches(regime, method, has_exact_stage):
    model = baseline(regime)[3]
    assert model.refinement_.method == method
    assert (model.history_[-1]["stage"] == "exact") == has_exact_stage
    assert (len(model.representatives_) > 1) == (regime not in (SMALL, LOCAL, ITERATIVE))


@across(*ALL)
@fewer_examples(8)
@given(data_seeds, st.tuples(*[st.sampled_from([5e6, -1e9]) | st.integers(-(10**9), 10**9)] * 2))
def test_shifting_X_changes_nothing(regime, seed, shift):
    X, y, queries, _, expected = baseline(regime, seed)
    actual = moments(regime.fit(X + shift, y), queries + shift)
    assert_same(actual, expected, REFIT_PAPER if regime.is_paper else REFIT)


@across(*DEFAULTS)
def test_timestamps_in_milliseconds(regime):
    X, y, queries, _, expected = baseline(regime)
    start, day = 1.7e12, 86_400_000
    assert_same(moments(regime.fit(start + day * X, y), start + day * queries), expected, REFIT)


@across(*DEFAULTS)
@fewer_examples(8)
@given(data_seeds, units, units)
def test_rescaling_a_column_changes_only_its_lengthscale(regime, seed, first, second):
    X, y, queries, model, expected = baseline(regime, seed)
    factors = np.array([first, 1 / second])
    rescaled = regime.fit(X * factors, y)
    assert_same(moments(rescaled, queries * factors), expected, REFIT)
    assert_close(lengthscales(rescaled) / factors, lengthscales(model), 10 * REFIT)


@across(*DEFAULTS)
@fewer_examples(8)
@given(data_seeds, units, st.sampled_from([273.0, -1e5]) | st.floats(-1e5, 1e5), st.booleans())
def test_mean_and_std_follow_the_units_of_y(regime, seed, unit, offset, is_flipped):
    X, y, queries, model, expected = baseline(regime, seed)
    factor = -unit if is_flipped else unit
    other = regime.fit(X, factor * (y + offset))
    mean, std = moments(other, queries)
    assert_same([mean / factor - offset, std / unit], expected, REFIT)
    assert_close(other.noise_variance_ / unit**2, model.noise_variance_, 10 * REFIT)
    assert_close(lengthscales(other), lengthscales(model), 10 * REFIT)


@across(*ALL)
@fewer_examples(5)
@given(seeds, st.sampled_from([40, 1, 2, 300]))
def test_a_point_gets_the_same_answer_in_any_batch(regime, seed, strangers):
    _, _, queries, model, expected = baseline(regime)
    rng = np.random.default_rng(seed)
    batch = np.vstack([queries, rng.normal(0.0, 4.0, (strangers, 2))])
    order, alone = rng.permutation(len(batch)), rng.integers(len(queries))
    shuffled = moments(model, batch[order])[:, np.argsort(order)]
    assert_same(shuffled[:, : len(queries)], expected, 1e-9)
    assert_close(moments(model, queries[[alone]]), expected[:, [alone]], 1e-9, 1.0)
    assert_close(model.predict(queries), expected[0], 1e-9)
    np.testing.assert_array_equal(moments(model, queries), expected)


def global_random_state():
    state = np.random.get_state()  # noqa: NPY002
    return state[1].tolist(), state[2:], random.getstate()


@across(*DEFAULTS, PAPER_LARGE)
@fewer_examples(12)
@given(seeds)
def test_the_same_fit_twice_is_the_same_model(regime, seed):
    X, y, queries = sample(regime.rows)
    before = global_random_state()
    first, second = (regime.fit(X, y, {"random_state": seed}) for _ in range(2))
    assert first.history_ == second.history_
    np.testing.assert_array_equal(first.labels_, second.labels_)
    np.testing.assert_array_equal(moments(first, queries), moments(second, queries))
    assert global_random_state() == before


@across(LARGE, PAPER)
def test_no_seed_leaves_the_global_state_alone_too(regime):
    X, y, queries, _, expected = baseline(regime)
    before = global_random_state()
    model = regime.fit(X, y, {"random_state": None})
    draws = [model.sample_y(queries, random_state=None) for _ in range(2)]
    assert global_random_state() == before
    assert not np.array_equal(*draws)
    assert_close(model.predict(queries), expected[0], 1.0, expected[1])


@across(SMALL, MEDIUM, LARGE)
def test_the_order_of_the_rows_matters_far_less_than_the_noise(regime):
    X, y, queries, _, expected = baseline(regime)
    order = np.argsort(y)
    assert_close(moments(regime.fit(X[order], y[order]), queries), expected, 0.2, expected[1])
