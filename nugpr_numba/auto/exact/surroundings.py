"""The additive GP's witnesses, which are its training rows with their leave-one-out errors.

A training row has had a say in its neighbours' errors, and a new row has not. So where a training
row is the point, each witness is predicted without both of them, which has a closed form.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.calibration.signs import WITNESSES, Witnesses, typical_squares
from nugpr_numba.auto.exact.covariance import Points, squared_distances

_NARROW_WITNESSES = 8
_ROWS_AT_ONCE = 256
_LEAST_REACH = 1e-6  # A squared distance. Rows that are nearer count as lying at one place.


@dataclass(frozen=True, eq=False)
class Surroundings:
    training: Points
    y: np.ndarray
    alpha: np.ndarray
    precisions: np.ndarray  # The diagonal of the inverse covariance

    def _nearest(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights fall to zero at the last witness, so that it does not matter how ties fall."""
        count = min(WITNESSES, squares.shape[1] - 1)
        rows = np.argpartition(squares, count - 1, axis=1)[:, :count]
        squares = np.take_along_axis(squares, rows, axis=1).clip(0.0) + _LEAST_REACH
        ordered = np.sort(squares, axis=1)
        narrow, wide = (
            np.maximum(1 - squares / (ordered[:, [last - 1]] + _LEAST_REACH), 0.0)
            for last in (min(_NARROW_WITNESSES, count), count)
        )
        return rows, narrow, wide

    def _signs(
        self,
        nearest: tuple[np.ndarray, np.ndarray, np.ndarray],
        alpha: np.ndarray,
        precisions: np.ndarray,
        variance: np.ndarray,
    ) -> np.ndarray:
        rows, narrow, wide = nearest
        centre = np.average(self.y[rows], axis=1, weights=narrow + 1e-300, keepdims=True)
        found = Witnesses(
            alpha**2 / precisions, 1 / precisions, self.y[rows] - centre, narrow, wide
        )
        return found.signs(variance, typical_squares(self.alpha**2 / self.precisions))

    def of_new(self, points: Points, variance: np.ndarray) -> np.ndarray:
        nearest = self._nearest(squared_distances(points, self.training))
        return self._signs(nearest, self.alpha[nearest[0]], self.precisions[nearest[0]], variance)

    def of_own(self, rows: np.ndarray, variance: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """``factor`` is the inverse Cholesky factor."""
        columns, signs = np.ascontiguousarray(factor.T), []
        for span in spans(len(rows), _ROWS_AT_ONCE):
            own = rows[span]
            points = Points(self.training.features[own], self.training.theta)
            squares = squared_distances(points, self.training)
            squares[np.arange(len(own)), own] = np.inf
            nearest = self._nearest(squares)
            others = nearest[0]
            pairs = zip(own, others, strict=True)
            shared = np.array([columns[near, row:] @ columns[row, row:] for row, near in pairs])
            fractions = shared / self.precisions[own, None]
            alpha = self.alpha[others] - fractions * self.alpha[own, None]
            precisions = self.precisions[others]
            precisions = np.maximum(precisions - fractions * shared, 1e-9 * precisions)
            signs.append(self._signs(nearest, alpha, precisions, variance[span]))
        return np.concatenate(signs)
