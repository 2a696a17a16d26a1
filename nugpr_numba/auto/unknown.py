"""A row with an unknown cell gets the average over the values that the cell might have had."""

from collections.abc import Callable

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.latent import Latent

DONORS = 16  # An unknown cell is tried with this many values from the training rows.
_CELLS_AT_ONCE = 2**22


def spread_values(column: np.ndarray, is_category: bool, count: int = DONORS) -> np.ndarray:
    """Return evenly spread values of a column. A new level is like any old one, however common."""
    values = np.unique(column, equal_nan=False) if is_category else column[~np.isnan(column)]
    values = np.sort(values if len(values) else column)
    return values[(2 * np.arange(count) + 1) * len(values) // (2 * count)]


def averaged(
    known: Callable[[np.ndarray], Latent],
    cells: np.ndarray,
    is_unknown: np.ndarray,
    donors: Callable[[], np.ndarray],
) -> Latent:
    """``known`` answers for rows of known cells. How much the tries differ adds to the variance."""
    is_doubtful, found, places = is_unknown.any(axis=1), [], []
    for rows, tries in ((np.flatnonzero(~is_doubtful), 1), (np.flatnonzero(is_doubtful), DONORS)):
        for span in spans(len(rows), _CELLS_AT_ONCE // (tries * max(cells.shape[1], 16))):
            some = rows[span]
            filled = cells[some]
            if tries > 1:
                filled = np.where(is_unknown[some, None], donors(), filled[:, None])
            each = known(filled.reshape(-1, cells.shape[1]))
            means = each.mean.reshape(len(some), tries, -1)
            variance = each.variance.reshape(-1, tries).mean(axis=1) + means.var(axis=1).mean(
                axis=1
            )
            found.append((means.mean(axis=1), variance, each.noise.reshape(-1, tries).mean(axis=1)))
            places.append(some)
    order = np.argsort(np.concatenate(places))
    return Latent(*(np.concatenate(parts)[order] for parts in zip(*found, strict=True)))
