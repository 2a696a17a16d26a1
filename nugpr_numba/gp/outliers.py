"""Finds the values of y that are wildly far from what the other rows predict.

One outlier spoils the fit that would judge it, and the predictions of its neighbours too. So a
row's *excess* is the smaller of two distances: from its leave-one-out prediction, and from the
range of its neighbours' values, which a few outliers cannot move. Heavy-tailed noise has large
excesses too, but those thin out gradually. Outliers are parted from the rest by a gap.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from nugpr_numba.errors import OutlierWarning, warn
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.posterior import queries
from nugpr_numba.gp.posterior.exact import IterativePosterior
from nugpr_numba.gp.posterior.unrefined import full_scale_posterior
from nugpr_numba.parallel.executors import Executor

_FEWEST_ROWS = 20
_NEIGHBOURS, _TRIMMED = 16, 2  # The range of the neighbours leaves out this many at each end.
_PREDICTED = 32  # Only this many of the largest excesses are worth a leave-one-out prediction.
_LARGEST_FRACTION = 0.02  # More rows than this are a feature of the data.
_GAP = 4.0  # Student-t noise with 3 degrees of freedom has such a gap in about 1 fit of 50.
_LEAST_EXCESS = 0.1  # As a fraction of the range of the middle 80% of y. Less does little harm.
_LEAST_WIDTHS = 3.0  # In widths of the range of the neighbours
_LEAST_DEVIATIONS = 4.0  # A row that is known to be noisy may well be far off.
_MOST_NAMED = 10


def _suspects(model: Model, y: np.ndarray, count: int) -> np.ndarray:
    """Pick rows in linear time, by their distance from the rows beside them in the search tree."""
    path = model.solution.system.search.path
    distance = np.abs(y[path] - median_filter(y[path], 9, mode="mirror"))
    least = np.partition(distance, -min(count, len(y)))[-min(count, len(y))]
    far = np.flatnonzero(distance >= least)  # Only these few are worth sorting.
    return path[far[np.argsort(-distance[far], kind="stable")[:count]]]


def _beyond_neighbours(
    executor: Executor, model: Model, y: np.ndarray, rows: np.ndarray, usual_range: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each row lies outside its neighbours' range, and how far an honest one may.

    At the edge of the data, a steep function leaves that range by a few times its width. And the
    farther a row is from its neighbours, the more it may have any value that y usually has.
    """
    system = model.solution.system
    nearest = system.nearest(model.raw.X[rows], _NEIGHBOURS + 1, executor.threads)
    values = np.sort(y[nearest], axis=1)  # The row itself is among them, so one more is trimmed.
    low, high = values[:, _TRIMMED + 1], values[:, -_TRIMMED - 2]
    coords = system.search.coords[nearest]
    from_closest = np.square(coords - coords[:, 1:2]).sum(axis=2)
    apartness = from_closest[:, 0] / np.maximum(from_closest.max(axis=1), 1e-300)
    excess = np.maximum(np.maximum(low - y[rows], y[rows] - high), 0.0)
    return excess, _LEAST_WIDTHS * np.maximum(apartness * usual_range, high - low)


def _occurrences(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how often the value of each of these rows occurs in all of y."""
    ordered = np.sort(y)
    return np.searchsorted(ordered, y[rows], "right") - np.searchsorted(ordered, y[rows], "left")


def _leave_one_out(executor: Executor, model: Model, rows: np.ndarray) -> list[np.ndarray]:
    solution = model.solution
    if isinstance(solution.posterior, IterativePosterior):  # It would take a solve for each row.
        local = full_scale_posterior(executor, solution.system, model.settings.seed)
        solution = replace(solution, posterior=local)
    return queries.leave_one_out(executor, solution, rows)


def _outlying_rows(executor: Executor, model: Model, output: int) -> np.ndarray:
    y = model.solution.system.data.y[:, output]
    most = max(int(_LARGEST_FRACTION * len(y)), 3)
    rows = _suspects(model, y, most + 256)
    usual_range = float(np.ptp(np.quantile(y, [0.1, 0.9])))
    excess, honest = _beyond_neighbours(executor, model, y, rows, usual_range)
    excess[_occurrences(model.raw.y[:, output], rows) > most] = 0.0  # These are labels or counts.
    least = max(_LEAST_EXCESS * usual_range, 1e-6 * np.abs(y).max())
    stands_out = excess > np.maximum(least, honest)
    if not stands_out.any():
        return rows[:0]
    largest = np.argsort(-excess)[:_PREDICTED]
    errors, variance = _leave_one_out(executor, model, rows[largest])
    error = np.abs(errors[:, output])
    excess[largest] = np.minimum(excess[largest], error)
    is_plausible, is_vague = np.zeros((2, len(rows)), bool)
    is_plausible[largest] = error < _LEAST_DEVIATIONS * np.sqrt(variance)
    is_vague[largest] = variance > 4 * np.median(variance)

    order = np.argsort(-excess)
    above, below = excess[order[:most]], excess[order[1 : most + 1]]
    gaps = np.flatnonzero((above > _GAP * below) & (above > least))
    outliers = order[: gaps[-1] + 1 if len(gaps) else 0]
    outliers = outliers[stands_out[outliers]]
    if is_plausible[outliers].all():
        return rows[:0]
    # The worst outlier inflates the noise until lesser ones seem plausible. So only a row that is
    # far less certain than the others is still excused.
    return rows[outliers[~(is_plausible & is_vague)[outliers]]]


def warn_of_outliers(executor: Executor, model: Model, numbers: np.ndarray) -> None:
    """Judge the last rows of the model. ``numbers`` are their positions in the user's table."""
    count = len(model.raw.y)
    if count < _FEWEST_ROWS or model.items is not None:  # Items have no neighbours to judge by.
        return
    found = np.unique(
        np.concatenate([_outlying_rows(executor, model, at) for at in range(model.outputs)])
    )
    found = found[found >= count - len(numbers)]
    if not len(found):
        return
    named = [
        f"row {numbers[row - count]} ({', '.join(f'{each:.6g}' for each in model.raw.y[row])})"
        for row in found[:_MOST_NAMED]
    ]
    more = f" and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    warn(
        OutlierWarning,
        f"y is wildly far from what the other rows predict in {', '.join(named)}{more}. That "
        "distorts the whole fit. Correct such rows, or drop them with a sample_weight of 0.",
    )
