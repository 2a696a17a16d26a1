"""The training rows, as the algorithms see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba.geometry import Extent, SearchSpace
from nugpr_numba.kernels.flat import FlatKernel


@dataclass(frozen=True, eq=False)
class Observations:
    X: np.ndarray  # (rows, columns), in the user's units
    y: np.ndarray  # (rows, outputs), in the kernel's units
    known_noise: np.ndarray  # (rows,), variances in the kernel's units

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def extent(self) -> Extent:
        return Extent.of(self.X)

    @cached_property
    def variance(self) -> float:
        """The size of what the kernel must explain. One, if there is nothing."""
        return float(np.mean(np.square(self.y))) or 1.0

    @cached_property
    def farthest_row(self) -> np.ndarray:
        """The row with the largest prior variance, under any kernel."""
        return self.X[np.einsum("ij,ij->i", self.X, self.X).argmax()]

    def signal(self, kernel: FlatKernel) -> float:
        """The largest prior variance, which round-off and jitter are measured against."""
        return float(kernel.prior_variance(self.farthest_row[None])[0])

    def space(self, kernel: FlatKernel) -> SearchSpace:
        return SearchSpace.of(kernel, self.X, self.extent)

    def places(self, kernel: FlatKernel) -> np.ndarray:
        return self.space(kernel).place(self.X)
