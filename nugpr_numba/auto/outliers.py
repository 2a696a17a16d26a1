"""Finds outliers of y, such as a code for "missing" or a slipped decimal point.

A value is wild if it lies beyond where the errors' own tail could reach, and its neighbours do not
bear it out. So a long tail is no outlier, and neither is a sharp peak or a cliff.
"""

import math

import numpy as np

from nugpr_numba.auto.columns.encoding import Inputs
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.transform.model import Structure
from nugpr_numba.auto.transform.neighbourhoods import Pool, coords_of, predict_sets
from nugpr_numba.gp.neighbours.space import Extent
from nugpr_numba.parallel.executors import Executor

_FEWEST_ROWS = 30
_SCREENED_ROWS = 5000  # If none of so many rows is wild, the rest are not worth a look.
_LOW, _HIGH = 0.1, 0.025  # The tail is measured between the errors that these fractions exceed.
_RAREST = 1 / 20_000
_GAUSSIAN_GROWTH = 1.36  # From the one of those errors to the other
_ABSURD = 20.0  # In units of the tail's reach
_WITNESSES, _ENOUGH_SUPPORT = 8, 3


def _reach(sizes: np.ndarray) -> float:
    """The size that a tail which goes on as a power law passes once in twenty tables like this."""
    low, high = np.quantile(sizes, [1 - _LOW, 1 - _HIGH], method="lower")
    if not low > 0:
        return math.inf
    doublings = math.log(_HIGH / max(1 / (20 * len(sizes)), _RAREST), _LOW / _HIGH)
    # Few rows measure the tail badly, so it is never taken for lighter than a Gaussian's.
    with np.errstate(over="ignore"):
        return float(high * np.float64(max(high / low, _GAUSSIAN_GROWTH)) ** max(doublings, 4.0))


def _outlying_rows(
    coords: np.ndarray, y: np.ndarray, rows: np.ndarray, sizes: np.ndarray, threads: int
) -> np.ndarray:
    """Those of ``rows`` that are wild, given the size of each one's error."""
    if len(rows) < _FEWEST_ROWS:
        return rows[:0]
    reach = _reach(sizes)
    is_far = sizes > reach
    if not is_far.any():
        return rows[:0]
    suspects, pool = rows[is_far], Pool(coords, np.arange(len(y)), threads)
    near = y[pool.nearest(coords[suspects], _WITNESSES, suspects, slack=0.0)]
    usual = np.median(near, axis=1, keepdims=True)
    gap, spread = y[suspects, None] - usual, np.abs(near - usual)
    support = ((near - usual) * np.sign(gap) > np.abs(gap) / 3).sum(axis=1)
    stands_out = np.abs(gap[:, 0]) > 4 * np.sort(spread, axis=1)[:, -_ENOUGH_SUPPORT]
    # A run of one absurd value, as in an outage, would otherwise bear itself out.
    _, which, counts = np.unique(y[suspects], return_inverse=True, return_counts=True)
    is_code = (counts[which] > 1) & (sizes[is_far] > _ABSURD * reach)
    return suspects[(support < _ENOUGH_SUPPORT) & stands_out | is_code]


def far_from_all(inputs: Inputs, y: np.ndarray, threads: int) -> np.ndarray:
    """The rows whose y is wild beside all the others, which takes no model to see."""
    extent = Extent.of(inputs.numbers)
    coords = ((inputs.numbers - extent.centre) / extent.spread).clip(-1e100, 1e100)
    # Rows of different categories count as far apart, so that a rare one can bear itself out.
    coords = np.column_stack([coords, 100.0 * inputs.codes])
    return _outlying_rows(coords, y, np.arange(len(y)), np.abs(y - np.median(y)), threads)


def far_from_predicted(
    executor: Executor, inputs: Inputs, structure: Structure, targets: Targets
) -> np.ndarray:
    """The wild rows that the plain model shows, by predicting each row from its neighbours."""
    everyone = np.arange(len(inputs))
    if len(everyone) < 2:
        return everyone[:0]
    made = structure.apply(structure.knots.design(inputs))
    coords = coords_of(structure, made.features)
    noise = made.noise / targets.weights + targets.known_noise
    pool = Pool(coords, everyone, executor.threads)

    def among(rows: np.ndarray) -> np.ndarray:
        sets = pool.sets(rows)
        mean, variance = predict_sets(
            executor.backend, structure, made.features, targets.y, noise, sets
        )
        sizes = np.abs(targets.y[rows] - mean)[:, 0] / np.sqrt(variance + noise[rows])
        return _outlying_rows(coords, targets.y[:, 0], rows, sizes, executor.threads)

    outliers = among(everyone[:_SCREENED_ROWS])  # The rows are in no meaningful order.
    return among(everyone) if len(outliers) and len(everyone) > _SCREENED_ROWS else outliers
