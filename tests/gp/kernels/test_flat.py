"""The flat form of a kernel."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from nugpr_numba.backends import flat_kernel, formulas
from tests import reference
from tests.reference import DOT_PRODUCT, MATERN12, PERIODIC, RATIONAL_QUADRATIC, RBF, kernel_matrix
from tests.strategies import SINGLE_FAMILIES, column_counts, random_kernel, seeds, structures
from tests.tolerances import assert_close, tolerances

TOLERANCE = tolerances(np.float64).kernel


def kernel_of(structure, **changes):
    kernel = random_kernel(np.random.default_rng(0), structure, 2)
    return replace(kernel, **{name: np.array(value) for name, value in changes.items()})


@pytest.mark.parametrize("name", SINGLE_FAMILIES)
def test_families_are_numbered_as_in_the_reference(name):
    assert getattr(formulas, name.upper()) == getattr(reference, name.upper())


def test_table_holds_each_factor_in_a_row():
    kernel = kernel_of([[MATERN12, PERIODIC], [RBF]], shapes=[1, 2, 3], scales=[4.5, 5, 6])
    assert kernel.table.dtype == np.float64
    assert kernel.table[:, flat_kernel.FAMILY].tolist() == [MATERN12, PERIODIC, RBF]
    assert kernel.table[:, flat_kernel.ENDS_TERM].tolist() == [0, 1, 1]
    assert kernel.table[:, flat_kernel.SHAPE].tolist() == [1, 2, 3]
    assert kernel.table[:, flat_kernel.SCALE].tolist() == [4.5, 5, 6]


def test_only_a_dot_product_is_not_stationary():
    assert kernel_of([[family] for family in reference.PROFILES]).is_stationary
    assert not kernel_of([[RBF], [PERIODIC, DOT_PRODUCT]]).is_stationary


def test_each_factor_owns_consecutive_columns_and_a_dot_product_is_not_centred():
    kernel = kernel_of([[RBF], [DOT_PRODUCT]], weights=[[2.0, 3.0], [1.0, 1.0]])
    points = kernel.embed(np.asfortranarray([[11.0, 22.0], [9.0, 20.0]]), np.array([10.0, 20.0]))
    assert points.tolist() == [[2, 6, 11, 22], [-2, 0, 9, 20]]
    assert points.flags.c_contiguous


def test_no_rows_embed_as_no_points():
    assert kernel_of([[RBF, PERIODIC]]).embed(np.empty((0, 2)), np.zeros(2)).shape == (0, 4)


@given(structures, column_counts, seeds)
def test_the_centre_does_not_change_the_kernel(structure, columns, seed):
    rng = np.random.default_rng(seed)
    kernel, X = random_kernel(rng, structure, columns), rng.normal(size=(9, columns))
    centred = kernel_matrix(kernel, kernel.embed(X, rng.normal(size=columns)))
    assert_close(centred, kernel_matrix(kernel, kernel.embed(X, np.zeros(columns))), TOLERANCE)


def test_timestamps_keep_their_digits():
    kernel, seconds = kernel_of([[RBF]]), np.arange(10.0).reshape(5, 2)
    start = np.full(2, 1.7e9)
    assert_close(kernel.embed(start + seconds, start), seconds * kernel.weights, TOLERANCE)


@given(structures, column_counts, seeds)
def test_prior_variance_is_the_diagonal_without_noise(structure, columns, seed):
    rng = np.random.default_rng(seed)
    kernel = replace(random_kernel(rng, structure, columns), noise_variance=0.3)
    X = rng.normal(size=(9, columns))
    expected = np.diag(kernel_matrix(kernel, kernel.embed(X, X.mean(axis=0))))
    assert_close(kernel.prior_variance(X), expected, TOLERANCE)


def test_metric_takes_the_fastest_decay_of_each_column_and_ignores_dot_products():
    weights = [[0.1, 0.4], [0.3, 0.2], [1.0, 1.0]]
    kernel = kernel_of([[RBF], [MATERN12, DOT_PRODUCT]], weights=weights)
    assert kernel.metric(np.eye(2)).tolist() == [0.3, 0.4]


@pytest.mark.parametrize("family", [RBF, RATIONAL_QUADRATIC, PERIODIC])
def test_smooth_families_fall_alike_over_a_short_step_of_the_metric(family):
    kernel, step = kernel_of([[family]], shapes=[9.0], scales=[1.0]), 1e-3
    X = np.diag(step / kernel.metric(np.eye(2)))
    fall = 1 - kernel_matrix(kernel, kernel.embed(X, np.zeros(2)), np.zeros((1, 2)))
    # The next term of each series is of relative size step^2.
    assert_close(fall, np.full((2, 1), step**2), step**2)


def test_metric_of_a_dot_product_standardises_the_columns_that_vary():
    X = np.array([[0.0, 7.0], [8.0, 7.0]])
    assert kernel_of([[DOT_PRODUCT]]).metric(X).tolist() == [0.25, 1.0]
