"""Finds wild values of y, such as a code for "missing" or a slipped decimal point.

A value is wild if it lies beyond where the errors' own tail could reach, and its neighbours do not
bear it out. So a long tail is no outlier, and neither is a sharp peak or a cliff.
"""

import math

import numpy as np

from nugpr_numba.structure.neighbourhoods import Pool

_FEWEST_ROWS = 30
_LOW, _HIGH = 0.1, 0.025  # The tail is measured between the errors that these shares exceed.
_RAREST = 1 / 20_000
_GAUSSIAN_GROWTH = 1.36  # From the one of those errors to the other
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


def wild_rows(
    places: np.ndarray, y: np.ndarray, rows: np.ndarray, sizes: np.ndarray, threads: int
) -> np.ndarray:
    """Those of ``rows`` that are wild, given the size of each one's error."""
    if len(rows) < _FEWEST_ROWS or not (is_far := sizes > (reach := _reach(sizes))).any():
        return rows[:0]
    suspects, pool = rows[is_far], Pool(places, np.arange(len(y)), threads)
    near = y[pool.nearest(places[suspects], _WITNESSES, suspects, slack=0.0)]
    usual = np.median(near, axis=1, keepdims=True)
    gap, spread = y[suspects, None] - usual, np.abs(near - usual)
    support = ((near - usual) * np.sign(gap) > np.abs(gap) / 3).sum(axis=1)
    stands_out = np.abs(gap[:, 0]) > 4 * np.sort(spread, axis=1)[:, -_ENOUGH_SUPPORT]
    return suspects[(support < _ENOUGH_SUPPORT) & stands_out & (reach > 0)]
