"""The training rows, as the algorithms see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba.geometry.space import Extent, SearchSpace
from nugpr_numba.kernels.flat import FlatKernel


@dataclass(frozen=True, eq=False)
class ScaledData:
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


def _varies(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Whether each output leaves its offset by more than round-off."""
    return np.abs(y - offset).max(axis=0) > 4 * np.finfo(np.float64).eps * np.abs(offset)


@dataclass(frozen=True, eq=False)
class RawData:
    """The training rows as the user gave them, and the units that the kernel sees y in."""

    X: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray
    offset: np.ndarray  # (outputs,)
    scale: np.ndarray  # (outputs,)

    @classmethod
    def of(
        cls, X: np.ndarray, y: np.ndarray, noise_variance: np.ndarray, normalize: bool
    ) -> "RawData":
        offset, scale = np.zeros(y.shape[1]), np.ones(y.shape[1])
        if normalize:
            offset = y[0] + (y - y[0]).mean(axis=0)  # Exact for a constant.
            varies, reach = _varies(y, offset), np.abs(y - offset).max(axis=0)
            reach = np.where(varies, reach, 1.0)  # Squares of tiny values would underflow.
            scale = np.where(varies, reach * ((y - offset) / reach).std(axis=0), 1.0)
        if noise_variance.any() and np.ptp(scale) > 1e-9 * scale.max():
            raise ValueError(
                "noise_variance cannot serve several outputs on different scales, since they share "
                "one covariance. Fit a model for each output, or set normalize_y=False."
            )
        if np.sqrt(noise_variance.max()) > 1e100 * scale[0]:
            raise ValueError(
                f"noise_variance reaches {noise_variance.max():.3g}, and y has a standard "
                f"deviation of {scale[0]:.3g}. It must be in the units of y, squared."
            )
        return cls(X, y, noise_variance, offset, scale)

    def scaled(self) -> ScaledData:
        y = np.where(_varies(self.y, self.offset), self.y - self.offset, 0.0)
        return ScaledData(
            self.X, y / self.scale, self.noise_variance / self.scale[0] / self.scale[0]
        )
