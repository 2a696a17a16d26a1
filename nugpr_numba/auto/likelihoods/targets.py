"""What is known of y for each training row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.auto.likelihoods.base import Likelihood


@dataclass(frozen=True, eq=False)
class Targets:
    likelihood: Likelihood
    y: np.ndarray  # (rows, outputs)
    weights: np.ndarray
    known_noise: np.ndarray
    offset: np.ndarray  # A known part of the latent value: the log of a count's exposure

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Targets":
        arrays = (self.y, self.weights, self.known_noise, self.offset)
        # On an array of positions, `take` is several times faster than indexing.
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
            return Targets(self.likelihood, *(array.take(rows, axis=0) for array in arrays))
        return Targets(self.likelihood, *(array[rows] for array in arrays))

    def pseudo_observations(
        self, latent: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As the likelihood's. A weight divides the learned noise, and not the known one."""
        noise = noise + self.known_noise * self.weights
        return self.likelihood.pseudo_observations(self.y, latent, noise, self.weights)
