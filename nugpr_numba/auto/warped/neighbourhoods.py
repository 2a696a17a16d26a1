"""Sets of near rows, each followed by the row that they are to predict."""

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.warped.structure import Structure
from nugpr_numba.backends.interface import Backend
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR
from nugpr_numba.gp.neighbours.search import NeighbourSearch, without_own

NEIGHBOURS = 40
# Neighbours come from samples of many densities, so that the long range is seen too. Each pair is
# the fraction of all rows that is searched, and the fraction of the sets that come from such a
# search.
_DENSITIES = ((1.0, 0.45), (0.4, 0.25), (0.08, 0.18), (0.01, 0.12))
# A neighbour may be this much farther than the true one, which makes a search about twice as fast.
_SLACK = 0.6
_SETS_AT_ONCE = 8192


def coords_of(structure: Structure, features: np.ndarray) -> np.ndarray:
    """The features, scaled so that near rows are correlated under every term of the kernel."""
    return features * structure.rates.max(axis=0)


class Pool:
    """Rows among which neighbours are looked for. ``coords`` are those of all rows."""

    def __init__(self, coords: np.ndarray, rows: np.ndarray, threads: int) -> None:
        self.coords, self.rows, self.threads = coords, rows, threads
        self._search = NeighbourSearch(coords.take(rows, axis=0))

    def spread(self, most: int) -> np.ndarray:
        """At most so many of the rows, from all over. Searches in this order suit the cache."""
        count = min(most, len(self.rows))
        order = self._search.boxes(self.threads).order
        return self.rows[order[np.arange(count) * len(self.rows) // count]]

    def nearest(
        self,
        coords: np.ndarray,
        count: int,
        own: np.ndarray | None = None,
        slack: float = _SLACK,
        threads: int | None = None,
    ) -> np.ndarray:
        """The rows that are nearest to each place, without that place's ``own`` row."""
        count += own is not None
        rows = self.rows.take(self._search.nearest(coords, count, threads or self.threads, slack))
        return rows if own is None else without_own(rows, own)

    def sets(self, rows: np.ndarray, count: int = NEIGHBOURS) -> np.ndarray:
        return np.column_stack([self.nearest(self.coords[rows], count, rows), rows])


def training_sets(
    whole: Pool, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` sets from a pool's rows, shuffled, and whether each searched all of them."""
    parts, is_dense, rows = [], [], whole.rows
    for density, share in _DENSITIES:
        size = max(int(density * len(rows)), 2 * NEIGHBOURS)
        pool = whole
        if size < len(rows):
            pool = Pool(whole.coords, rng.choice(rows, size, False), whole.threads)
        wanted = int(share * count) + 1
        chosen = rng.choice(rows, min(wanted, len(rows)), replace=False)
        sets = pool.sets(chosen)
        parts.append(np.resize(sets, (wanted, sets.shape[1])))
        is_dense.append(np.full(wanted, pool is whole))
    order = rng.permutation(sum(map(len, parts)))
    return np.concatenate(parts)[order], np.concatenate(is_dense)[order]


def predict_sets(
    backend: Backend,
    structure: Structure,
    features: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    sets: np.ndarray,
    dtype: type = np.float64,
) -> tuple[np.ndarray, np.ndarray]:
    """The GP's mean and variance at the last row of each set, given the others' values."""
    kernel, diagonal = structure.flat_kernel, noise + NOISE_FLOOR * structure.signal
    parts = [
        backend.vecchia_loss(kernel, features, diagonal, values, sets[some], dtype=dtype)
        for some in spans(len(sets), _SETS_AT_ONCE)
    ]
    return np.concatenate([p.mean for p in parts]), np.concatenate([p.variance for p in parts])
