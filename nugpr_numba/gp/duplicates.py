"""Rows that are copies of each other, as a resampled or a joined table has, turned into weights.

Two measurements that agree to the last digit would tell a trainer that there is no noise, and it
would then thread the function through every noisy row. Counted as one row of weight two, they leave
the noise to be learned from the rest. A whole-number weight thus equals that many copies.
"""

from dataclasses import replace

import numpy as np

from nugpr_numba.gp.data import ScaledData

# With more copies of the average row than this, the table is taken to be a noiseless function that
# was read at a few places. Those few alone might pass for noise.
_MOST_DUPLICATES = 4


def _possible_repeats(X: np.ndarray) -> np.ndarray:
    """Screen for equal rows by one number a row, which is far quicker to sort than the rows."""
    keys = np.zeros(len(X))
    for at, column in enumerate(X.T):
        keys += np.sqrt(at + np.pi) * column
    ordered = np.sort(keys)
    return np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))


def _sorted_rows(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an order in which equal rows come together, and where in it each new one begins."""
    order = np.lexsort(X.T[::-1])
    return order, np.append(True, np.diff(X[order], axis=0).any(axis=1))


def least_noise(data: ScaledData) -> float:
    """Return a noise that the likeliest one cannot be under, given rows that share an X.

    Only noise can explain how those differ in y. A sample of the rows may well miss them all.
    """
    if data.known_noise.any() or not len(rows := _possible_repeats(data.X)):
        return 0.0
    order, is_new = _sorted_rows(data.X[rows])
    order, starts, group = rows[order], np.flatnonzero(is_new), np.cumsum(is_new) - 1
    weights = np.ones((len(rows), 1)) if data.weights is None else data.weights[order, None]
    y = data.y[order] - data.y[order[starts]][group]  # Exact copies then give exactly zero.
    means = np.add.reduceat(weights * y, starts) / np.add.reduceat(weights, starts)
    return float(np.sum(weights * (y - means[group]) ** 2) / data.y.size)


def merge_duplicates(data: ScaledData) -> tuple[ScaledData, np.ndarray] | None:
    """Return the distinct rows in sorted order, and which of them each row of the data is.

    Return None if the rows should stay as they are. They do if some share an X and differ in y,
    or if some noise is known, since either keeps the noise from vanishing.
    """
    if data.known_noise.any() or (data.weights is None and not len(_possible_repeats(data.X))):
        return None
    if least_noise(data) > 0:
        return None
    order, is_new = _sorted_rows(data.X)
    if data.weights is None and is_new.all():
        return None
    first, which = order[is_new], np.empty(len(data), int)
    which[order] = np.cumsum(is_new) - 1
    if len(data) > _MOST_DUPLICATES * len(first) or (data.y != data.y[first][which]).any():
        return None
    merged = replace(
        data,
        X=data.X[first],
        y=data.y[first],
        known_noise=data.known_noise[first],
        weights=np.bincount(which, data.weights).astype(np.float64),
        basis=None if data.basis is None else data.basis[first],
    )
    return merged, which
