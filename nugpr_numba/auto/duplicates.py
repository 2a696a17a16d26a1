"""Puts the rows in an order of their own, and merges the rows that are copies of each other.

A copy predicts its twin perfectly, which would pass for a model with no noise. With the copies
merged, a weight of 2 also means a row given twice, and the same rows are held aside in any order.
"""

from dataclasses import dataclass

import numpy as np

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# If y differs in this fraction of the repeated inputs, those are repeated measurements, and the
# rows that happen to agree are no copies.
_REPLICATE_SHARE = 0.1
_MOST_DUPLICATES = 4


@dataclass(frozen=True, eq=False)
class Merged:
    kept: np.ndarray  # One of the given rows for each row that is left
    weights: np.ndarray
    owner: np.ndarray  # For each given row, the row that stands for it


def _keys(columns: list[np.ndarray], keys: np.ndarray) -> np.ndarray:
    """Mix each column's ranks into a hash of the row. Ranks are the same in any units."""
    for column in columns:
        keys = (keys + np.unique(column, return_inverse=True)[1].astype(np.uint64)) * _MULTIPLIER
        keys = (keys ^ keys >> np.uint64(32)) * _MULTIPLIER
        keys ^= keys >> np.uint64(29)
    return keys


def merge_duplicates(
    inputs: list[np.ndarray], targets: list[np.ndarray], weights: np.ndarray, is_discrete: bool
) -> Merged:
    of_inputs = _keys(inputs, np.ones(len(weights), np.uint64))
    of_rows = _keys(targets, of_inputs)
    _, first, owner = np.unique(of_rows, return_index=True, return_inverse=True)
    repeated = np.sum(np.unique(of_inputs, return_counts=True)[1] > 1)
    disagreeing = np.sum(np.unique(of_inputs[first], return_counts=True)[1] > 1)
    # A few settings, each met many times with the same y, are a table to look up. New rows will
    # have those settings too, so here a row is rightly predicted by its copies.
    is_lookup = is_discrete and np.median(np.bincount(owner)) > _MOST_DUPLICATES
    if is_lookup or disagreeing > _REPLICATE_SHARE * repeated:
        order = np.lexsort((weights, of_rows, of_inputs))
        return Merged(order, weights[order], np.argsort(order))
    # Ordering by the inputs first keeps the order the same if y changes its sign.
    order = np.argsort(of_inputs[first], kind="stable")
    return Merged(first[order], np.bincount(owner, weights)[order], np.argsort(order)[owner])
