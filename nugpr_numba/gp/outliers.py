"""Finds the values of y that are wildly far from what the other rows predict.

One outlier spoils the fit that would judge it, and the predictions of its neighbours too. So a
row's *excess* is the smaller of two distances: from its leave-one-out prediction, and from the
range of its neighbours' values, which a few outliers cannot move. Heavy-tailed noise has large
excesses too, but those thin out gradually. Outliers are parted from the rest by a gap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from nugpr_numba.errors import OutlierWarning, warn
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from nugpr_numba.gp.outputs import AnyModel
from nugpr_numba.gp.outputs.correlated import CorrelatedModel
from nugpr_numba.gp.outputs.separate import SeparateModel
from nugpr_numba.gp.outputs.table import measured_rows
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
_ABSURD = 20.0  # In ranges of the middle 80% of y
_MOST_NAMED = 10

# From some rows, to the errors of their leave-one-out predictions and the variances of those.
LeaveOneOut = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _suspects(search: NeighbourSearch, y: np.ndarray, count: int) -> np.ndarray:
    """Pick rows in linear time, by their distance from the rows beside them in the search tree."""
    path = search.path
    distance = np.abs(y[path] - median_filter(y[path], 9, mode="mirror"))
    least = np.partition(distance, -min(count, len(y)))[-min(count, len(y))]
    far = np.flatnonzero(distance >= least)  # Only these few are worth sorting.
    return path[far[np.argsort(-distance[far], kind="stable")[:count]]]


def _beyond_neighbours(
    search: NeighbourSearch, y: np.ndarray, rows: np.ndarray, usual_range: float, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each row lies outside its neighbours' range, and how far an honest one may.

    At the edge of the data, a steep function leaves that range by a few times its width. And the
    farther a row is from its neighbours, the more it may have any value that y usually has.
    """
    nearest = search.nearest(search.coords[rows], _NEIGHBOURS + 1, threads)
    values = np.sort(y[nearest], axis=1)  # The row itself is among them, so one more is trimmed.
    low, high = values[:, _TRIMMED + 1], values[:, -_TRIMMED - 2]
    coords = search.coords[nearest]
    from_closest = np.square(coords - coords[:, 1:2]).sum(axis=2)
    apartness = from_closest[:, 0] / np.maximum(from_closest.max(axis=1), 1e-300)
    excess = np.maximum(np.maximum(low - y[rows], y[rows] - high), 0.0)
    return excess, _LEAST_WIDTHS * np.maximum(apartness * usual_range, high - low)


def _occurrences(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how often the value of each of these rows occurs in all of y."""
    ordered = np.sort(y)
    return np.searchsorted(ordered, y[rows], "right") - np.searchsorted(ordered, y[rows], "left")


def _most_outliers(y: np.ndarray) -> int:
    return max(int(_LARGEST_FRACTION * len(y)), 3)


def _usual_range(y: np.ndarray) -> float:
    return float(np.ptp(np.quantile(y, [0.1, 0.9])))


def find_codes(y: np.ndarray) -> np.ndarray:
    """Return the rows of an absurd value that repeats. In a run, they would bear each other out."""
    distance, usual_range = np.abs(y - np.median(y)), _usual_range(y)
    rows = np.flatnonzero(distance > _ABSURD * usual_range)
    if len(y) < _FEWEST_ROWS or not usual_range or not len(rows):
        return rows[:0]
    counts = _occurrences(y, rows)
    rows = rows[(counts > 1) & (counts <= _most_outliers(y))]
    others = np.sort(np.delete(distance, rows))
    next_below = others[np.searchsorted(others, distance[rows]) - 1]
    return rows[distance[rows] > _GAP * next_below]


def find_outliers(
    search: NeighbourSearch,
    y: np.ndarray,
    threads: int,
    leave_one_out: LeaveOneOut | None = None,
    least: float = 0.0,
) -> np.ndarray:
    """Return the rows whose excess is over ``least``, and is parted from the rest by a gap."""
    if len(y) < _FEWEST_ROWS:
        return np.arange(0)
    most, usual_range = _most_outliers(y), _usual_range(y)
    rows = _suspects(search, y, most + 256)
    excess, honest = _beyond_neighbours(search, y, rows, usual_range, threads)
    least = max(least, _LEAST_EXCESS * usual_range, 1e-6 * np.abs(y).max())
    stands_out = excess > np.maximum(least, honest)
    stands_out &= _occurrences(y, rows) <= most  # A commoner value is a label or a count.
    if not stands_out.any():
        return rows[:0]
    is_plausible, is_vague = np.zeros((2, len(rows)), bool)
    if leave_one_out is not None:
        largest = np.argsort(-excess)[:_PREDICTED]
        errors, variance = leave_one_out(rows[largest])
        # A value that the other rows mostly foresee lies on a steep slope, and is no outlier.
        stands_out[largest] &= np.abs(errors) > excess[largest] / 2
        excess[largest] = np.minimum(excess[largest], np.abs(errors))
        is_plausible[largest] = np.abs(errors) < _LEAST_DEVIATIONS * np.sqrt(variance)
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


def _leave_one_out(executor: Executor, model: Model | CorrelatedModel, output: int) -> LeaveOneOut:
    def leave_one_out(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = model.solution
        if isinstance(solution.posterior, IterativePosterior):  # It would take a solve a row.
            local = full_scale_posterior(executor, solution.system, model.settings.seed)
            solution = replace(solution, posterior=local)
        errors, variance = queries.leave_one_out(executor, solution, rows)
        return errors[:, output], variance

    return leave_one_out


def _outlying_rows(executor: Executor, model: Model, output: int) -> np.ndarray:
    system, leave_one_out = model.solution.system, _leave_one_out(executor, model, output)
    y = system.data.y[:, output]
    if model.trend is not None:  # The solver's y is then what the trend leaves, and has no ties.
        y = model.raw.scaled().y[:, output]
    return np.union1d(
        find_outliers(system.search, y, executor.threads, leave_one_out), find_codes(y)
    )


def named_rows(numbers: np.ndarray, values: np.ndarray) -> str:
    """List the first few rows by their ``numbers``, each with its ``values`` of y."""
    named = [
        f"row {number} ({', '.join(f'{each:.6g}' for each in own)})"
        for number, own in zip(numbers[:_MOST_NAMED], values, strict=False)
    ]
    more = f" and {len(numbers) - _MOST_NAMED:,} more" if len(numbers) > _MOST_NAMED else ""
    return ", ".join(named) + more


def _outlying_stacked_rows(executor: Executor, model: CorrelatedModel, output: int) -> np.ndarray:
    system = model.solution.system
    own = np.flatnonzero(system.kernel.outputs_of(system.data.X) == output)
    search, y = NeighbourSearch(system.search.coords[own]), system.data.y[own, 0]
    errors = _leave_one_out(executor, model, 0)
    found = find_outliers(search, y, executor.threads, lambda rows: errors(own[rows]))
    return np.union1d(found, find_codes(y))


def _outliers_of(executor: Executor, model: AnyModel, output: int) -> np.ndarray:
    if isinstance(model, Model):
        return _outlying_rows(executor, model, output)
    rows = measured_rows(model.raw, output)
    if isinstance(model, SeparateModel):
        return rows[_outlying_rows(executor, model.models[output], 0)]
    return rows[_outlying_stacked_rows(executor, model, output)]


def warn_of_outliers(executor: Executor, model: AnyModel, numbers: np.ndarray) -> None:
    """Look at the last rows of the model. ``numbers`` are their positions in the user's table."""
    count = len(model.raw.y)
    if model.items is not None:  # Items have no neighbours to compare with.
        return
    found = np.unique(
        np.concatenate([_outliers_of(executor, model, at) for at in range(model.outputs)])
    )
    found = found[found >= count - len(numbers)]
    if len(found):
        warn(
            OutlierWarning,
            "y is wildly far from what the other rows predict in "
            f"{named_rows(numbers[found - count], model.raw.y[found])}. That distorts the whole "
            "fit. Correct such rows, or drop them with a sample_weight of 0.",
        )
