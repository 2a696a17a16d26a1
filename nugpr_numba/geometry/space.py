"""The space in which rows are clustered and searched."""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.kernels.flat import FlatKernel

_CONSTANT_SPREAD = 1e30  # Makes the lengthscale of a constant column so long that it is ignored.
_FARTHEST = 1e100  # A squared distance must not overflow.


def _differ(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By more than round-off."""
    return high - low > 4 * np.finfo(np.float64).eps * np.maximum(np.abs(low), np.abs(high))


def _width_without_gaps(values: np.ndarray) -> float:
    """The mean width of the groups that steps far longer than usual cut sorted values into."""
    steps = np.diff(values)[_differ(values[:-1], values[1:])]
    is_gap = steps > 1000 * np.median(steps if len(steps) else 0.0)
    return float(steps[~is_gap].sum() / (1 + is_gap.sum()))


@dataclass(frozen=True, eq=False)
class Extent:
    """Where each column lies and how far it spreads, unmoved by a few outliers."""

    centre: np.ndarray
    spread: np.ndarray
    inner_spread: np.ndarray  # Within groups, if the rows lie in far-apart ones. Else the spread.
    radius: np.ndarray  # From the centre to the farthest row
    varies: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Extent":
        least, most = X.min(axis=0), X.max(axis=0)
        varies, sample = _differ(least, most), np.sort(X[:: len(X) // 20_000 + 1], axis=0)
        sample = sample[len(sample) // 20 : len(sample) - len(sample) // 20]
        low, high = sample[0], sample[-1]
        # A rare value is not in the middle nine tenths, which span 3.3 deviations of a normal.
        width = np.where(_differ(low, high), high - low, most - least)
        width = np.where(varies, width, _CONSTANT_SPREAD * np.maximum(np.abs(most), 1.0))
        inner = np.array([_width_without_gaps(column) for column in sample.T])
        is_grouped = (inner > 0) & (inner < 0.03 * width)
        centre = (low + high) / 2
        radius = np.maximum(most - centre, centre - least)
        return cls(centre, width / 3.3, np.where(is_grouped, inner, width) / 3.3, radius, varies)


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """X scaled so that near rows are correlated rows.

    Weights and coordinates are rounded. Ties, which fill gridded data, then break the same way in
    any units, whereas round-off would otherwise choose the clusters and the neighbours.
    """

    centre: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, kernel: FlatKernel, X: np.ndarray, extent: Extent) -> "SearchSpace":
        reach = np.where(extent.varies, kernel.metric(X) * extent.inner_spread, 0.0)
        reach = np.maximum(reach / max(reach.max(), 1e-300), 1e-30)
        rounded = np.exp2(np.round(16 * np.log2(reach)) / 16)
        return cls(extent.centre, 2.0**24 * rounded / extent.inner_spread)

    def place(self, X: np.ndarray) -> np.ndarray:
        return np.clip(np.rint((X - self.centre) * self.weights), -_FARTHEST, _FARTHEST)
