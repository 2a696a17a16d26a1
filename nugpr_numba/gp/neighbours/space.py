"""The space in which rows are clustered and searched."""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel

# A constant column is given this spread, which makes its lengthscale so long that it is ignored.
_CONSTANT_SPREAD = 1e30
_FARTHEST = 1e100  # Coordinates are clipped to this, so that a squared distance cannot overflow.


def _differ(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether ``high`` exceeds ``low`` by more than round-off."""
    return high - low > 4 * np.finfo(np.float64).eps * np.maximum(np.abs(low), np.abs(high))


def _width_without_gaps(values: np.ndarray) -> float:
    """Split sorted values into groups at unusually long gaps, and return the groups' mean width."""
    steps = np.diff(values)[_differ(values[:-1], values[1:])]
    is_gap = steps > 1000 * np.median(steps if len(steps) else 0.0)
    return float(steps[~is_gap].sum() / (1 + is_gap.sum()))


@dataclass(frozen=True, eq=False)
class Extent:
    """Where each column lies and how far it spreads. A few outliers move only the radius."""

    centre: np.ndarray
    spread: np.ndarray
    # If the rows lie in far-apart groups, this is the spread within one. Otherwise it is `spread`.
    inner_spread: np.ndarray
    radius: np.ndarray  # The distance from the centre to the farthest row
    varies: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Extent":
        least, most = X.min(axis=0), X.max(axis=0)
        varies, sample = _differ(least, most), np.sort(X[:: len(X) // 20_000 + 1], axis=0)
        sample = sample[len(sample) // 20 : len(sample) - len(sample) // 20]
        low, high = sample[0], sample[-1]
        # The width is that of the middle 90% of the rows, which for a normal distribution is 3.3
        # standard deviations. If those rows are all equal, the column varies only by rare values,
        # and its full range is used.
        width = np.where(_differ(low, high), high - low, most - least)
        width = np.where(varies, width, _CONSTANT_SPREAD * np.maximum(np.abs(most), 1.0))
        inner = np.array([_width_without_gaps(column) for column in sample.T])
        is_grouped = (inner > 0) & (inner < 0.03 * width)
        centre = (low + high) / 2
        radius = np.maximum(most - centre, centre - least)
        return cls(centre, width / 3.3, np.where(is_grouped, inner, width) / 3.3, radius, varies)


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """Turns rows into search coordinates, in which near rows are strongly correlated.

    The weights and the coordinates are rounded. Data on a grid is full of tied distances, and
    rounding makes those ties break the same way in any units. Otherwise round-off would choose the
    clusters and the neighbours.
    """

    centre: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, kernel: FlatKernel, X: np.ndarray, extent: Extent) -> "SearchSpace":
        reach = np.where(extent.varies, kernel.metric(X) * extent.inner_spread, 0.0)
        reach = np.maximum(reach / max(reach.max(), 1e-300), 1e-30)
        rounded = np.exp2(np.round(16 * np.log2(reach)) / 16)
        return cls(extent.centre, 2.0**24 * rounded / extent.inner_spread)

    def transform(self, X: np.ndarray) -> np.ndarray:
        coords = np.subtract(X, self.centre, order="C")
        coords *= self.weights
        return np.rint(coords, out=coords).clip(-_FARTHEST, _FARTHEST, out=coords)
