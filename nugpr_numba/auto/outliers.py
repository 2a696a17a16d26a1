"""Which rows an automatic model sets aside. The detector is the engine's.

A long right tail is no outlier. So where y is not negative, a value must also stand out on a scale
like the logarithm's.
"""

import numpy as np

from nugpr_numba.auto.likelihoods.families import Poisson
from nugpr_numba.auto.problem import Problem
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from nugpr_numba.gp.neighbours.space import Extent
from nugpr_numba.gp.outliers import LeaveOneOut, find_codes, find_outliers

_LEAST_LOG_EXCESS = 3.0  # A count must be twenty times what its neighbours allow.
_APART = 100.0  # Two levels lie this far apart, so that a rare one can bear itself out.


def local_outliers(
    problem: Problem, coords: np.ndarray, y: np.ndarray, leave_one_out: LeaveOneOut | None
) -> np.ndarray:
    """Return the rows that stand out from their neighbours. ``y`` is in a first model's units."""
    search, given = NeighbourSearch(coords, has_few_queries=True), problem.targets.y[:, 0]
    threads = problem.executor.threads
    if isinstance(problem.targets.likelihood, Poisson):
        exposure = np.exp(problem.targets.offset)
        scales = np.log1p([given, given * np.median(exposure) / exposure])
        by_count, by_rate = (
            find_outliers(search, s, threads, least=_LEAST_LOG_EXCESS) for s in scales
        )
        return np.intersect1d(by_count, by_rate)
    lowest, low, high = np.quantile(given, [0.02, 0.1, 0.9], method="nearest")
    if low == high:  # A y that is nearly always the same has all its news in the exceptions.
        return np.arange(0)
    # With no model to say what is plausible, only a value far from the whole of y counts.
    least = 0.0 if leave_one_out else high - low
    found = find_outliers(search, y, threads, leave_one_out, least)
    if lowest < 0 or not len(found):
        return found
    logs = np.arcsinh(given / np.median(given[given > 0]))
    return np.intersect1d(found, find_outliers(search, logs, threads))


def gross_outliers(problem: Problem) -> np.ndarray:
    """Return the rows that it takes no model to see. They would ruin the model that finds more."""
    inputs, y = problem.inputs, problem.targets.y[:, 0]
    extent = Extent.of(inputs.numbers)
    coords = ((inputs.numbers - extent.centre) / extent.spread).clip(-1e100, 1e100)
    coords = np.column_stack([coords, _APART * inputs.codes])
    return np.union1d(local_outliers(problem, coords, y, None), find_codes(y))
