"""Finds neighbours among rows that each hold one value of one of several outputs.

The plain nearest rows might all be of an output that is measured densely, and a rare output would
then never see its own values. So half of the neighbours are of the point's own output, and the
other outputs share the rest.
"""

import numpy as np

from nugpr_numba.gp.neighbours.search import NeighbourSearch


class OutputSearch:
    def __init__(self, coords: np.ndarray, outputs: np.ndarray) -> None:
        self._rows = [np.flatnonzero(outputs == at) for at in range(outputs.max() + 1)]
        varies = np.ptp(coords, axis=0) > 0  # Constant columns would only slow the search.
        self._columns = np.flatnonzero(varies) if varies.any() else np.arange(1)
        self._searches = [
            NeighbourSearch(coords[np.ix_(rows, self._columns)]) for rows in self._rows
        ]

    def _turns(self, own: int, count: int) -> np.ndarray:
        """Return the output of each neighbour, so that any first few have the right mix too."""
        sizes = [min(len(rows), count) for rows in self._rows]
        outputs = np.repeat(np.arange(len(sizes)), sizes)
        ranks = np.concatenate([np.arange(size) for size in sizes])
        waits = np.where(outputs == own, ranks, (ranks + 0.5) * (len(sizes) - 1))
        return outputs[np.argsort(waits, kind="stable")[:count]]

    def nearest(
        self, queries: np.ndarray, outputs: np.ndarray, count: int, threads: int
    ) -> np.ndarray:
        """Return ``count`` rows for each query (all rows, if fewer), its own nearest first."""
        found = np.empty((len(queries), min(count, sum(map(len, self._rows)))), np.int32)
        for own in np.unique(outputs):
            asking, turns = np.flatnonzero(outputs == own), self._turns(own, count)
            coords = queries[np.ix_(asking, self._columns)]
            for output in np.unique(turns):
                slots = np.flatnonzero(turns == output)
                nearest = self._searches[output].nearest(coords, len(slots), threads)
                found[np.ix_(asking, slots)] = self._rows[output][nearest]
        return found
