"""Duplicate rows, as a resampled or a joined table has, turned into weights.

Two measurements that agree to the last digit would tell a trainer that there is no noise, and it
would then thread the function through every noisy row. Counted as one row of weight two, they leave
the noise to be learned from the rest. A whole-number weight thus equals that many duplicates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.tuning import Tuning

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Merged:
    kept: np.ndarray  # One of the given rows for each row that is left
    weights: np.ndarray
    owner: np.ndarray  # For each given row, the row that stands for it


def _hashed(columns: Iterable[np.ndarray], keys: np.ndarray) -> np.ndarray:
    """Mix each column's ranks into a hash of the row. Ranks are the same in any units."""
    for column in columns:
        keys = (keys + np.unique(column, return_inverse=True)[1].astype(np.uint64)) * _MULTIPLIER
        keys = (keys ^ keys >> np.uint64(32)) * _MULTIPLIER
        keys ^= keys >> np.uint64(29)
    return keys


def merge_duplicates(
    inputs: Iterable[np.ndarray],
    targets: Iterable[np.ndarray],
    weights: np.ndarray,
    tuning: Tuning,
    may_be_lookup: bool = True,
) -> Merged:
    """Merge the rows that agree in all these columns, and put the rest in an order of their own.

    Repeated measurements stay apart. So do the rows of a lookup table: a few inputs, each met many
    times with the same y, which alone might pass for noise.
    """
    input_keys = _hashed(inputs, np.ones(len(weights), np.uint64))
    row_keys = _hashed(targets, input_keys)
    _, first, owner = np.unique(row_keys, return_index=True, return_inverse=True)
    repeated = np.sum(np.unique(input_keys, return_counts=True)[1] > 1)
    disagreeing = np.sum(np.unique(input_keys[first], return_counts=True)[1] > 1)
    is_lookup = may_be_lookup and np.median(np.bincount(owner)) > tuning.most_duplicates
    if is_lookup or disagreeing > tuning.replicate_fraction * repeated:
        order = np.lexsort((weights, row_keys, input_keys))
        return Merged(order, weights[order], np.argsort(order))
    # Ordering by the inputs first keeps the order the same if y changes its sign.
    order = np.argsort(input_keys[first], kind="stable")
    return Merged(first[order], np.bincount(owner, weights)[order], np.argsort(order)[owner])


def _possible_repeats(X: np.ndarray) -> np.ndarray:
    """Screen for equal rows by one number a row, which is far quicker to sort than the rows."""
    keys = np.zeros(len(X))
    for at, column in enumerate(X.T):
        keys += np.sqrt(at + np.pi) * column
    ordered = np.sort(keys)
    return np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))


def without_duplicates(data: ScaledData, tuning: Tuning) -> tuple[ScaledData, np.ndarray | None]:
    """Return the rows to train on, and which of them stands for each row, if they differ.

    Known noise keeps the noise from vanishing, so such rows stay as they are.
    """
    if data.known_noise.any() or (data.weights is None and not len(_possible_repeats(data.X))):
        return data, None
    weights = np.ones(len(data)) if data.weights is None else data.weights
    merged = merge_duplicates(data.X.T, data.y.T, weights, tuning)
    if data.weights is None and len(merged.kept) == len(data):
        return data, None
    kept = merged.kept
    distinct = replace(
        data,
        X=data.X[kept],
        y=data.y[kept],
        known_noise=np.zeros(len(kept)),
        weights=merged.weights,
    )
    return distinct, merged.owner


def least_noise(data: ScaledData) -> float:
    """Return a noise that the likeliest one cannot be under, given rows that share an X.

    Only noise can explain how those differ in y. A sample of the rows may well miss them all.
    """
    rows = _possible_repeats(data.X)
    if data.known_noise.any() or not len(rows):
        return 0.0
    _, first, group = np.unique(data.X[rows], axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    weights = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    y = data.y[rows] - data.y[rows[first]][group]  # Exact duplicates then give exactly zero.
    sums = np.column_stack([np.bincount(group, weights * output) for output in y.T])
    means = sums / np.bincount(group, weights)[:, None]
    return float(np.sum(weights[:, None] * (y - means[group]) ** 2) / data.y.size)
