"""The rows that the members learn from, and where the work runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.columns.encoding import Encoder, Inputs
from nugpr_numba.auto.likelihoods.families import Additive
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.transforms import Bounds, Transform
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor


@dataclass(frozen=True, eq=False)
class Problem:
    executor: Executor
    settings: Settings
    progress: Progress
    encoder: Encoder
    cells: np.ndarray
    targets: Targets  # In the user's units
    users_order: np.ndarray  # What puts the rows back as the user gave them
    transforms: tuple[Transform, Transform]  # The same twice, if there is only one to try
    bounds: Bounds

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def inputs(self) -> Inputs:
        return self.encoder.inputs(self.cells)

    @property
    def is_real(self) -> bool:
        return isinstance(self.targets.likelihood, Additive)

    @cached_property
    def row_weights(self) -> np.ndarray:
        """How much each row's error counts. A heavy row is still only one error."""
        return np.minimum(self.targets.weights / np.median(self.targets.weights), 1.0)

    def standardised(self, transform: Transform) -> tuple[Targets, Transform]:
        """Real values get mean 0 and variance 1, and a new row has the median weight."""
        targets = self.targets
        weights = targets.weights / np.median(targets.weights)
        if not self.is_real:  # Here a weight counts as so many rows.
            return replace(targets, weights=np.maximum(weights, targets.weights)), transform
        y = transform.forward(targets.y)
        known = transform.latent_noise(targets.y[:, 0], targets.known_noise)
        raw = RawData.of(y, y, known, True, weights)
        data = raw.scaled()
        scaled = replace(targets, y=data.y, known_noise=data.known_noise, weights=weights)
        return scaled, transform.standardised(float(raw.offset[0]), float(raw.scale[0]))
