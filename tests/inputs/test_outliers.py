"""An outlier of y is named, and honest data is left in peace."""

import re
import warnings

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import NuGPR, OutlierWarning
from tests.fits import METHODS, fixed

pytestmark = pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")
KERNEL = RBF(0.9) + WhiteKernel(0.04)


def wave(rows, seed=0, noise=lambda rng, rows: rng.standard_normal(rows)):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    return X, np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.1 * noise(rng, rows)


def named_rows(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OutlierWarning)
        call(*arguments, **keywords)
    text = " ".join(str(each.message) for each in caught if each.category is OutlierWarning)
    return [int(row) for row in re.findall(r"row (\d+)", text)]


@pytest.mark.parametrize("value", [5.0, 30.0, -9999.0])
@pytest.mark.parametrize("rows", [40, 300])
def test_the_row_is_named(rows, value):
    X, y = wave(rows)
    y[17] = value * (2 if rows < 100 else 1)
    assert named_rows(NuGPR().fit, X, y) == [17]


@pytest.mark.parametrize("method", METHODS)
def test_several_rows_under_each_posterior(method):
    X, y = wave(500)
    y[[3, 250, 499]] = [30.0, -9999.0, 200.0]
    assert named_rows(fixed(KERNEL, method).fit, X, y) == [3, 250, 499]


def test_more_rows_than_are_predicted_or_named():
    X, y = wave(4000)
    y[::100] = -9999.0
    with pytest.warns(OutlierWarning, match=r"row 0 \(-9999\), row 100 .* and 30 more"):
        fixed(KERNEL, "local").fit(X, y)


def test_a_value_inside_the_range_of_y():
    X, y = wave(300)
    y += 20 * X[:, 0]
    row = int(X[:, 0].argsort()[60])
    y[row] += 60
    assert named_rows(NuGPR().fit, X, y) == [row]


def test_rows_are_numbered_as_the_user_gave_them():
    X, y = wave(300)
    y[17] = 30.0
    gp, weights = fixed(KERNEL, "dense", normalize_y=False), np.arange(300) >= 10
    assert named_rows(gp.fit, X, np.column_stack([X[:, 0], y]), sample_weight=weights) == [17]
    assert named_rows(gp.update, [[0.0, 0.0], [2.0, 2.0]], [[0.0, 0.0], [2.0, 40.0]]) == [1]


@pytest.mark.parametrize("weight", [0.0, 1e-6])
def test_a_row_that_is_known_to_be_poor_is_not_named(weight):
    X, y = wave(300)
    y[17], weights = 30.0, np.where(np.arange(300) == 17, weight, 1.0)
    assert named_rows(NuGPR("rbf").fit, X, y, sample_weight=weights) == []


def test_a_label_among_other_labels_is_not_wild():
    X, _ = wave(300)
    labels = 1.0 * (X[:, 0] > 0)
    labels[X[:, 0].argmin()] = 1.0
    assert named_rows(NuGPR().fit, X, labels) == []


def test_heavy_tailed_noise_seldom_trips_it():
    tables = (wave(300, seed, lambda rng, rows: rng.standard_t(3, rows)) for seed in range(40))
    assert sum(bool(named_rows(fixed(KERNEL, "dense").fit, *each)) for each in tables) <= 4


@pytest.mark.parametrize("function", [np.sign, np.abs, lambda x: np.exp(4 * x)])
def test_steps_kinks_and_steep_ends_are_not_wild(function):
    X = np.random.default_rng(0).uniform(-3, 3, (200, 1))
    assert named_rows(NuGPR().fit, X, function(X[:, 0])) == []
