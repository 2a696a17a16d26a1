"""Vecchia blocks: small groups of rows, each with the earlier rows that it is conditioned on.

The density of y is the product of each block's density given all earlier rows. Keeping only the
nearest of those is Vecchia's (1988) approximation. It gives both a likelihood and a preconditioner.
"""

import numpy as np

from nugpr_numba.gp.neighbours.clustering import Partition, balanced_clusters
from nugpr_numba.gp.neighbours.search import earlier_neighbours

_LEVEL_GROWTH = 4


def _evenly(items: np.ndarray, count: int) -> np.ndarray:
    """Pick ``count`` of the items at even steps, or all of them if there are no more."""
    return items[np.unique(((np.arange(count) + 0.5) * len(items) / count).astype(int))]


def vecchia_blocks(
    coords: np.ndarray,
    size: int,
    neighbours: int,
    seed: int,
    threads: int,
    wanted: int | None = None,
    level_blocks: int = 1,
) -> np.ndarray:
    """Return the indices of each block's ``neighbours`` earlier rows, then of its own ``size``.

    Either part is padded with -1 if it has too few rows.

    The order runs from coarse to fine. The rows are dealt at random into levels that grow fourfold,
    and each level is cut into blocks. The early blocks are therefore wide, and carry the long-range
    structure. If ``wanted`` is given, only about that many blocks are kept. Every level keeps
    ``level_blocks``, so that a sample of a huge data set still sees its large scales.
    """
    rng = np.random.default_rng(seed)
    ends = [len(coords)]
    while ends[0] > neighbours + size:
        ends.insert(0, ends[0] // _LEVEL_GROWTH)
    levels = [
        balanced_clusters(coords, size, rows, threads=threads)
        for rows in np.split(rng.permutation(len(coords)), ends[:-1])
    ]
    counts = np.array([len(level) for level in levels])
    offsets = np.cumsum(np.concatenate([[0], *(level.sizes for level in levels)]))
    blocks = Partition(np.concatenate([level.rows for level in levels]), offsets)
    # A block's turn is its position in the order of conditioning, which is random within a level.
    # The result still lists the blocks as they were cut, with near blocks next to each other.
    turns = np.concatenate([rng.permutation(count) for count in counts])
    turns += np.repeat(np.cumsum(counts) - counts, counts)
    ordered = blocks.select(np.argsort(turns))
    del levels, blocks

    if wanted is not None and wanted < len(ordered):
        least = min(level_blocks, wanted)
        quotas = np.maximum(wanted * counts // counts.sum(), least)
        by_level = np.split(turns, np.cumsum(counts)[:-1])
        turns = np.concatenate(list(map(_evenly, by_level, quotas)))
    starts, sizes = ordered.offsets[turns], ordered.sizes[turns]
    centres = ordered.select(turns).centroids(coords)
    earlier = earlier_neighbours(coords.take(ordered.rows, 0), centres, starts, neighbours, threads)
    slots = np.arange(size)
    own = np.where(slots < sizes[:, None], starts[:, None] + slots, -1).astype(np.int32)
    rows = np.append(ordered.rows, -1).astype(np.int32)  # Padding reads the last entry.
    return np.hstack([rows[earlier], rows[own]])
