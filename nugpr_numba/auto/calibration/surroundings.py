"""What the training rows around a point say about the size of its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.transform.neighbourhoods import Pool

WITNESSES = 32
SIGNS = 5  # The columns of `Surroundings.signs`
_TAPERS = np.exp(-np.arange(WITNESSES)[:, None] / [3.0, 20.0])  # A narrow view, and a wide one
_PRIOR_WEIGHT = 1.0  # Each average is shrunk as if it had this many more rows, all typical.
_LEEWAY = 1.5
_SMALL = 1e-3


@dataclass(frozen=True, eq=False)
class Surroundings:
    coords: np.ndarray
    y: np.ndarray
    squares: np.ndarray  # Each row's squared error from its neighbours, over the variance claimed
    claimed: np.ndarray  # That variance
    typical: np.ndarray  # The mean of `squares`, and the mean of their logs

    @classmethod
    def of(
        cls, coords: np.ndarray, y: np.ndarray, squares: np.ndarray, claimed: np.ndarray
    ) -> "Surroundings":
        mean = squares.mean() + 1e-300
        typical = np.array([mean, np.log(squares / mean + _SMALL).mean()])
        return cls(coords, y, squares, claimed, typical)

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self.coords, np.arange(len(self.coords)), 1)

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if name != "_pool"}

    def signs(self, coords: np.ndarray, variance: np.ndarray, threads: int) -> np.ndarray:
        """For each point: how remote it is, from 0 to 1, then signs of a large or small error.

        The signs fade to zero with the distance from the data, where they would say nothing.
        """
        chunks = spans(len(coords), 16384)
        return np.concatenate(
            [self._signs(coords[some], variance[some], threads) for some in chunks]
        )

    def _signs(self, coords: np.ndarray, variance: np.ndarray, threads: int) -> np.ndarray:
        # The search is exact, so that a saved model's answers do not depend on how it is made.
        rows = self._pool.nearest(coords, WITNESSES, slack=0.0, threads=threads)
        # A row speaks only for points that the model is about as sure of as it was of that row.
        voice = np.minimum(_LEEWAY * self.claimed[rows] / variance[:, None], 1.0) ** 3
        narrow, wide = (voice * taper for taper in _TAPERS[: rows.shape[1]].T)
        squares = self.squares[rows] / self.typical[0]
        logs = np.log(squares + _SMALL) - self.typical[1]

        def average(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            return (weights * values).sum(axis=1) / (weights.sum(axis=1) + _PRIOR_WEIGHT)

        nearness = average(wide, np.ones(1))
        y = self.y[rows] - self.y[rows[:, :1]]
        steps = average(narrow, y**2) / np.maximum(average(narrow, np.ones(1)), 1e-300)
        return np.column_stack(
            [
                1.0 - nearness,
                np.log1p(average(wide, squares - 1.0)),
                average(wide, logs),
                average(narrow, logs),
                nearness * np.log(steps / variance + _SMALL).clip(max=7.0),
            ]
        )
