"""The warped GP's witnesses, which are its learning rows as their neighbours predict them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.calibration.signs import WITNESSES, Witnesses, typical_squares
from nugpr_numba.auto.warped.neighbourhoods import Pool

_TAPERS = np.exp(-np.arange(WITNESSES)[:, None] / [3.0, 20.0])  # A narrow view, and a wide one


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
        return cls(coords, y, squares, claimed, typical_squares(squares))

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self.coords, np.arange(len(self.coords)), 1)

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if name != "_pool"}

    def signs(
        self, coords: np.ndarray, variance: np.ndarray, threads: int, is_own: bool = False
    ) -> np.ndarray:
        """``is_own`` says that the points are training rows, which cannot be their own witness."""
        chunks = spans(len(coords), 16384)
        return np.concatenate(
            [self._signs(coords[some], variance[some], threads, is_own) for some in chunks]
        )

    def _signs(
        self, coords: np.ndarray, variance: np.ndarray, threads: int, is_own: bool
    ) -> np.ndarray:
        # The search is exact, so that a saved model's answers do not depend on how it is made.
        rows = self._pool.nearest(coords, WITNESSES + is_own, slack=0.0, threads=threads)
        if is_own:
            is_same = np.isclose(self.coords[rows[:, 0]], coords, 1e-9, 1e-9).all(axis=1)
            rows = np.where(is_same[:, None], rows[:, 1:], rows[:, :-1])
        steps, (narrow, wide) = self.y[rows] - self.y[rows[:, :1]], _TAPERS[: rows.shape[1]].T
        found = Witnesses(self.squares[rows], self.claimed[rows], steps, narrow, wide)
        return found.signs(variance, self.typical)
