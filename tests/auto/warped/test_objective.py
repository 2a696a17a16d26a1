"""The structure's map against plain NumPy, and its gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nugpr_numba.auto.likelihoods.families import LIKELIHOODS
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.warped.holdout import Holdout, random_rows
from nugpr_numba.auto.warped.neighbourhoods import Pool
from nugpr_numba.auto.warped.objective import Objective
from nugpr_numba.auto.warped.start import with_one_lengthscale, with_range_of
from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.kernels.parameters import flatten
from tests.auto.likelihoods import reference
from tests.auto.warped.problems import random_inputs, random_structure
from tests.inputs.regimes import fewer_examples
from tests.reference import derivative
from tests.strategies import seeds
from tests.tolerances import assert_close


@given(seeds)
def test_the_map_is_the_sum_of_its_ramps(seed):
    rng = np.random.default_rng(seed)
    inputs = random_inputs(rng, 300)
    structure, design = random_structure(rng, 300, inputs=inputs)
    values, knots, made = structure.parameters, structure.knots, structure.apply(design)

    x = ((inputs.numbers - knots.centre) / knots.unit)[:, :, None]
    edges = np.pad(knots.knots, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    passed = x.clip(edges[:, :-1], edges[:, 1:]) - np.clip(0, edges[:, :-1], edges[:, 1:])
    warped = (passed * np.exp(values["log_slopes"])).sum(axis=2) * np.exp(values["log_scales"])
    levels = inputs.codes + structure.level_starts
    unmixed = np.hstack([warped, values["vectors"][levels].reshape(300, -1)])
    assert_close(made.features, unmixed + unmixed @ values["mixing"], 1e-12)

    ramps = passed[:, :, 1:-1] / np.where(knots.widths > 0, knots.widths, np.inf)
    sums = np.einsum("ijk,jke->ie", ramps, values["bends"]) + design.straight @ values["linear"]
    sums += values["effects"][levels].sum(axis=1)
    actual = np.column_stack(
        [made.trend, 5 * np.arctanh((np.log(made.noise) - values["bias"][-1]) / 5)]
    )
    assert_close(actual - actual[0], sums - sums[0], 1e-12)

    # Far outside the data, only the line goes on, and only as far as `Design.straight` does.
    beyond = [knots.design(replace(inputs, numbers=inputs.numbers + k * 1e3)) for k in (-1, 1)]
    low, high = (structure.apply(each).trend for each in beyond)
    rise = (beyond[1].straight - beyond[0].straight) @ values["linear"]
    rise += np.einsum("jk,jke->e", knots.widths > 0, values["bends"])
    assert_close(high - low, rise[:, :-1], 1e-12, 1.0)

    quick, full = structure.flat_kernel, flatten(structure.kernel(), structure.width)
    assert_close(quick.weights, full.weights, 1e-12)
    assert_close(quick.table, full.table, 1e-12)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "bernoulli", "softmax"])
@fewer_examples(4)
@given(
    seeds,
    st.sampled_from([40, 400]),
    st.sampled_from([(), (4, 3)]),
    st.sampled_from([None, [0, 2]]),
)
def test_the_gradient_of_every_parameter(name, seed, rows, level_counts, mixed):
    rng, outputs = np.random.default_rng(seed), 3 if name == "softmax" else 1
    structure, design = random_structure(rng, rows, outputs, level_counts, mixed)
    latent, known = rng.normal(size=(rows, outputs)), rng.random(rows) * (name == "gaussian")
    y, offset = reference.draw(name, latent, np.ones(rows), rng), rng.random(rows)
    targets = Targets(LIKELIHOODS[name], y, rng.uniform(0.5, 2, rows), known, offset)
    objective = Objective(CpuBackend(1), design, targets, latent)
    sets = np.array([rng.permutation(rows)[:9] for _ in range(20)])
    gradient = objective.gradient(structure, sets, np.zeros(20, bool))[1]
    assert gradient.keys() == structure.parameters.keys()

    for key, values in structure.parameters.items():
        direction = rng.normal(size=values.shape)

        def loss(step, key=key, values=values, direction=direction):
            moved = structure.at(structure.parameters | {key: values + step * direction})
            return objective.gradient(moved, sets, np.zeros(20, bool))[0]

        # The scores of a count and of two classes are by quadrature, which limits their slopes.
        tolerance = 1e-6 if name in ("gaussian", "softmax") else 1e-3
        terms = gradient[key] * direction
        assert_close(terms.sum(), derivative(loss), tolerance, np.abs(terms).sum() + 0.01)


def test_a_batch_in_parts_has_the_mean_gradient_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    structure, design = random_structure(rng, 400)
    y, weights = rng.normal(size=(400, 1)), rng.uniform(0.5, 2, 400)
    targets = Targets(LIKELIHOODS["gaussian"], y, weights, *np.zeros((2, 400)))
    sets = np.array([rng.permutation(400)[:9] for _ in range(200)])

    def gradient(sets, threads=1):
        objective = Objective(CpuBackend(threads), design, targets, y, threads)
        loss, gradients = objective.gradient(structure, sets, np.zeros(len(sets), bool))
        return np.concatenate([[loss], *(each.ravel() for each in gradients.values())])

    halves = np.split(sets, 2)
    mean = np.average([*map(gradient, halves)], 0, [weights[h[:, -1]].sum() for h in halves])
    assert_close(gradient(sets), mean, 1e-12)
    assert np.array_equal(gradient(sets, 2), gradient(sets))


@fewer_examples(20)
@given(seeds, st.floats(-20, 0), st.sampled_from([0.0, 15.0]), st.booleans())
@example(0, -1.0, 0.0, False)
@example(0, -1.0, 0.0, True)
def test_float32_is_taken_only_where_it_keeps_the_answers(seed, log_noise, log_stretch, is_wild):
    rng = np.random.default_rng(seed)
    inputs = random_inputs(rng, 200)
    # Pairs of close rows need the noise to be told apart, and the digits of their features too.
    inputs.numbers[100:] = inputs.numbers[:100] + 0.1 * rng.normal(size=3) / np.exp(log_stretch)
    inputs.codes[100:] = inputs.codes[:100]
    structure, design = random_structure(rng, 200, inputs=inputs)
    values = structure.parameters
    values["bias"][-1], values["log_scales"] = log_noise, values["log_scales"] + log_stretch
    made = structure.apply(design)
    K = structure.kernel()(made.features) + np.diag(made.noise + 1e-10)
    y = made.trend + np.linalg.cholesky(K) @ rng.normal(size=(200, 1))
    y[0] += 1e40 * is_wild
    targets = Targets(LIKELIHOODS["gaussian"], y, np.ones(200), *np.zeros((2, 200)))
    sets = Pool(made.features, np.arange(200), 1).sets(np.arange(200))
    double, single = (Objective(CpuBackend(1), design, targets, y, 1, s) for s in (False, True))

    mean, variance, noise = double.predict(structure, sets)
    rough_mean, rough_variance, _ = single.predict(structure, sets)
    assert_close(rough_mean, mean, 0.01, np.sqrt(variance + noise)[:, None])
    assert_close(rough_variance, variance, 0.01, variance + noise)
    if log_noise > -2 and not (log_stretch or is_wild):
        assert not np.array_equal(rough_mean, mean)


@given(seeds, st.integers(2, 60), st.integers(1, 3))
def test_a_row_is_never_its_own_neighbour_even_among_its_twins(seed, rows, sites):
    coords = np.random.default_rng(seed).integers(sites, size=(rows, 1)) * 1.0
    everyone = np.arange(rows)
    sets = Pool(coords, everyone, 1).sets(everyone, 5)
    assert sets.shape == (rows, min(rows, 6)) and (sets[:, -1] == everyone).all()
    assert all(len(set(each)) == len(each) for each in sets)


@given(seeds, st.sampled_from([500, 3000]))
def test_the_rows_held_aside_are_apart_and_include_the_latest(seed, rows):
    rng = np.random.default_rng(seed)
    coords, dates = rng.normal(size=(rows, 2)), rng.permutation(rows)
    held = Holdout.choose(coords, dates, random_rows(rows, rng), rng)
    used = np.concatenate([held.learning, held.near, held.far])
    assert len(set(used)) == len(used) and len(held.learning) > 0.65 * rows
    assert len(held.near) and len(held.far)
    assert dates[held.learning].max() < 0.95 * rows


@given(seeds)
def test_one_lengthscale_treats_all_numbers_alike_and_keeps_the_spread(seed):
    rng = np.random.default_rng(seed)
    inputs = random_inputs(rng, 100, ())
    structure, design = random_structure(rng, 100, level_counts=(), inputs=inputs)
    plain = structure.at(
        structure.parameters | {k: 0 * structure.parameters[k] for k in ("log_slopes", "mixing")}
    )
    before, after = (
        each.apply(design).features.std(axis=0)
        for each in (plain, with_one_lengthscale(plain, design))
    )
    assert_close(after / after[0], inputs.numbers.std(axis=0) / inputs.numbers[:, 0].std(), 1e-9)
    assert_close(after @ after, before @ before, 1e-9)


@given(seeds)
def test_a_restored_range_changes_nothing_between_near_rows(seed):
    start, design = random_structure(np.random.default_rng(seed), 50)
    start = replace(start, smoothness=np.array([0.5, 1.5]))
    shrunk = start.at(
        start.parameters | {"log_variances": start.parameters["log_variances"] - [2, 0]}
    )
    restored = with_range_of(start, shrunk)
    assert restored.signal == pytest.approx(start.signal)
    near = [each.kernel()(1e-4 * each.apply(design).features) for each in (shrunk, restored)]
    assert_close(near[1] - near[1][0, 0], near[0] - near[0][0, 0], 1e-3)
