"""What the training rows around a point, its *witnesses*, say about the size of its error."""

from dataclasses import dataclass

import numpy as np

WITNESSES = 32
SIGNS = 5  # How remote a point is, and four signs of a large error
# A row speaks only for points whose variance is within about this factor of its own.
_LEEWAY = 1.5
_PRIOR_WEIGHT = 1.0  # Each average is shrunk as if it had this many more rows, all typical.
_SMALL = 1e-3


def voice(claimed: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return how far a row with the ``claimed`` variance speaks for a point, from 0 to 1."""
    return np.minimum(_LEEWAY * claimed / variance, 1.0) ** 3


def typical_squares(squares: np.ndarray) -> np.ndarray:
    """Return the mean of all the training rows' squares, and the mean of their logs."""
    mean = squares.mean() + 1e-300
    return np.array([mean, np.log(squares / mean + _SMALL).mean()])


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Each array is (points, witnesses)."""

    squares: np.ndarray  # Each one's squared error, over the variance that was claimed for it
    claimed: np.ndarray
    steps: np.ndarray  # How far its y is from that of the nearest
    narrow: np.ndarray  # Its weight in a narrow view of the point's surroundings
    wide: np.ndarray

    def signs(self, variance: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """All but the first fade to zero far from the data, where they would say nothing."""
        voices = voice(self.claimed, variance[:, None])
        narrow, wide, squares = voices * self.narrow, voices * self.wide, self.squares / typical[0]
        logs = np.log(squares + _SMALL) - typical[1]

        def average(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            return (weights * values).sum(axis=1) / (weights.sum(axis=1) + _PRIOR_WEIGHT)

        nearness = average(wide, np.ones(1))
        steps = average(narrow, self.steps**2) / np.maximum(average(narrow, np.ones(1)), 1e-300)
        return np.column_stack(
            [
                1.0 - nearness,
                np.log1p(average(wide, squares - 1.0)),
                average(wide, logs),
                average(narrow, logs),
                nearness * np.log(steps / variance + _SMALL).clip(max=7.0),
            ]
        )
