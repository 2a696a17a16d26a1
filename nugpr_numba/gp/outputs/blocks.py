"""Chooses the blocks of rows whose likelihoods a coregionalisation is trained on."""

import numpy as np

from nugpr_numba.gp.neighbours.clustering import balanced_clusters
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from nugpr_numba.gp.settings import Settings


def training_blocks(
    coords: np.ndarray, is_measured: np.ndarray, settings: Settings
) -> list[np.ndarray]:
    """Return all the rows if they are few, and otherwise compact clusters and some thin, wide ones.

    Each output in turn, the rarest first, gets clusters of its own rows. Every row brings the
    nearest row of each output that it lacks, so that outputs meet even if they never share a row.
    """
    tuning, outputs = settings.tuning, is_measured.shape[1]
    if is_measured.sum() <= tuning.cheap_exact_rows:
        return [np.arange(len(coords))]
    size = max(tuning.coregional_values // outputs, tuning.coregional_rows)
    rng, is_taken = np.random.default_rng(settings.seed), np.zeros(len(coords), bool)
    groups: list[np.ndarray] = []
    for turn, output in enumerate(np.argsort(is_measured.sum(axis=0), kind="stable")):
        rows = rng.permutation(np.flatnonzero(is_measured[:, output] & ~is_taken))
        count = max((tuning.coregional_blocks - len(groups)) // (outputs - turn), 1)
        if len(rows) > size * count:
            thin, rows = np.split(rows, [size * int(tuning.thin_fraction * count)])
            own = balanced_clusters(coords, size, thin).groups if len(thin) else []
            own += balanced_clusters(coords, size, rows, count - len(own), settings.threads).groups
        else:
            own = balanced_clusters(coords, size, rows).groups if len(rows) else []
        for group in own:
            is_taken[group] = True
        groups += own

    blocks = list(groups)
    for column in is_measured.T:
        if column.all():
            continue
        rows = np.flatnonzero(column)
        search = NeighbourSearch(coords[rows], has_few_queries=True)
        for at, group in enumerate(groups):
            nearest = rows[search.nearest(coords[group], 1, 1)[:, 0]]
            blocks[at] = np.union1d(blocks[at], nearest[~column[group]])
    return blocks
