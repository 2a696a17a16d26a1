"""The training rows, as the user gave them and as the algorithms see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.kernels.python import parametrise_any
from nugpr_numba.gp.neighbours.space import Extent, SearchSpace


@dataclass(frozen=True, eq=False)
class ScaledData:
    X: np.ndarray  # (rows, columns), in the user's units
    y: np.ndarray  # (rows, outputs), in the kernel's units
    known_noise: np.ndarray  # (rows,), variances in the kernel's units
    weights: np.ndarray | None = None  # (rows,), by which the kernel's own noise is divided
    basis: np.ndarray | None = None  # (rows, terms), the functions that a trend is made of
    floor_fraction: float = 1.0  # How much of the usual floor under the noise applies

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def extent(self) -> Extent:
        return Extent.of(self.X)

    @cached_property
    def variance(self) -> float:
        """The mean square of y, which the kernel must explain. It is 1 if y is all zero."""
        return float(np.mean(np.square(self.y))) or 1.0

    @cached_property
    def typical_weight(self) -> float:
        return 1.0 if self.weights is None else float(np.median(self.weights))

    @property
    def trend_terms(self) -> int:
        return 0 if self.basis is None else self.basis.shape[1]

    @cached_property
    def farthest_row(self) -> np.ndarray:
        """The row farthest from zero, where a dot product has its largest variance."""
        return self.X[np.einsum("ij,ij->i", self.X, self.X).argmax()]

    def targets(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the columns that a solver works on: y, and then the trend's basis."""
        return self.y[rows] if self.basis is None else np.hstack([self.y[rows], self.basis[rows]])

    def signal(self, kernel: FlatKernel) -> float:
        """Return the largest prior variance, which round-off and jitter are measured against."""
        return float(kernel.prior_variance(kernel.peak_row(self.farthest_row)[None])[0])

    def parametrise(self, kernel: Kernel, with_gradient: bool = False) -> Parametrisation:
        spreads = np.where(self.extent.varies, self.extent.inner_spread, 1.0)
        return parametrise_any(kernel, self.X, spreads, with_gradient)

    def flatten(self, kernel: Kernel) -> FlatKernel:
        """Return the kernel as a backend takes it, at its own values."""
        parametrisation = self.parametrise(kernel)
        return parametrisation.flat(parametrisation.start)

    def typical_noise(self, kernel: FlatKernel) -> float:
        """Return the kernel's own noise variance on a row of the usual weight."""
        return kernel.noise_variance / self.typical_weight

    def space(self, kernel: FlatKernel) -> SearchSpace:
        return SearchSpace.of(kernel, self.X, self.extent)

    def coords(self, kernel: FlatKernel) -> np.ndarray:
        return self.space(kernel).transform(self.X)


def _varies(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Tell whether each output leaves its offset by more than round-off."""
    return np.abs(y - offset).max(axis=0) > 4 * np.finfo(np.float64).eps * np.abs(offset)


def _mean_and_std(y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return both for each output. A constant output gets a standard deviation of 1."""
    # The first row is subtracted so that the mean of a constant is exact.
    mean = y[0] + np.average(y - y[0], 0, weights)
    varies, reach = _varies(y, mean), np.abs(y - mean).max(axis=0)
    reach = np.where(varies, reach, 1.0)
    fractions = (y - mean) / reach  # The squares of tiny values would underflow.
    variance = np.average(np.square(fractions - np.average(fractions, 0, weights)), 0, weights)
    return mean, np.where(varies, reach * np.sqrt(variance), 1.0)


@dataclass(frozen=True, eq=False)
class RawData:
    """The training rows as the user gave them, and the units that the kernel sees y in."""

    X: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray  # (rows,), known noise in the units of y squared
    offset: np.ndarray  # (outputs,)
    scale: np.ndarray  # (outputs,)
    weights: np.ndarray | None = None  # (rows,), all positive. None means that all are 1.
    alpha: np.ndarray | None = None  # (rows,), scikit-learn's known noise, in the kernel's units

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        y: np.ndarray,
        noise_variance: np.ndarray,
        normalize: bool,
        weights: np.ndarray | None = None,
        alpha: np.ndarray | None = None,
    ) -> "RawData":
        if weights is not None and (weights == 1).all():
            weights = None
        offset, scale = np.zeros(y.shape[1]), np.ones(y.shape[1])
        if normalize:
            offset, scale = _mean_and_std(y, weights)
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
        return cls(X, y, noise_variance, offset, scale, weights, alpha)

    def followed_by(
        self,
        X: np.ndarray,
        y: np.ndarray,
        noise_variance: np.ndarray,
        weights: np.ndarray | None,
        alpha: float,
    ) -> "RawData":
        """Return the table with more rows, and the same offset and scale."""
        all_weights = np.ones(len(self.X) + len(X))
        all_weights[: len(self.X)] = 1.0 if self.weights is None else self.weights
        all_weights[len(self.X) :] = 1.0 if weights is None else weights
        return replace(
            self,
            X=np.concatenate([self.X, X]),
            y=np.concatenate([self.y, y]),
            noise_variance=np.concatenate([self.noise_variance, noise_variance]),
            weights=None if (all_weights == 1).all() else all_weights,
            alpha=None if self.alpha is None else np.append(self.alpha, np.full(len(X), alpha)),
        )

    def scaled(self) -> ScaledData:
        y = np.where(_varies(self.y, self.offset), self.y - self.offset, 0.0)
        known = self.noise_variance / self.scale[0] / self.scale[0]
        if self.alpha is not None:  # It stands in for the learned noise, so weights divide it too.
            known = known + (self.alpha if self.weights is None else self.alpha / self.weights)
        return ScaledData(self.X, y / self.scale, known, self.weights)
