"""Adam (Kingma and Ba, 2015), for Algorithm 1 and for the automatic models' batches."""

import numpy as np


class Adam:
    def __init__(self, size: int, mean_decay: float = 0.9, square_decay: float = 0.999) -> None:
        self._mean_decay, self._square_decay = mean_decay, square_decay
        self._mean, self._square, self._steps = np.zeros(size), np.zeros(size), 0

    def step(self, gradient: np.ndarray, learning_rate: float | np.ndarray) -> np.ndarray:
        """Return the change to make to the parameters."""
        self._steps += 1
        self._mean += (1 - self._mean_decay) * (gradient - self._mean)
        self._square += (1 - self._square_decay) * (gradient**2 - self._square)
        mean = self._mean / (1 - self._mean_decay**self._steps)
        square = self._square / (1 - self._square_decay**self._steps)
        return -learning_rate * mean / (np.sqrt(square) + 1e-8)
