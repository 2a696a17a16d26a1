"""Where round-off matters: the floor under the noise, and when float32 is good enough."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.data import ScaledData

# No diagonal is smaller than this fraction of the largest prior variance. It is some hundred times
# the round-off in a float64 Cholesky factor of a few thousand rows.
NOISE_FLOOR = 1e-10
# What a failed factorisation is tried again with, as fractions of the same variance.
_JITTER_LADDER = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)
_FLOAT32_REACH = 1e3  # In lengthscales from the centre
FLOAT32_VARIANCE = 1e12  # Variances within this factor of one neither overflow nor underflow.

_Result = TypeVar("_Result")


def noise_floor(data: ScaledData) -> float:
    return NOISE_FLOOR * data.floor_fraction


def with_jitter(attempt: Callable[[float], _Result], floor: float = NOISE_FLOOR) -> _Result:
    """Return ``attempt(fraction)`` for the least jitter at which its factorisation succeeds.

    The jitter is that fraction of the signal variance. The first is the ``floor``.
    """
    for fraction in (floor, *_JITTER_LADDER):
        try:
            return attempt(fraction)
        except NotPositiveDefiniteError:
            continue
    raise NotPositiveDefiniteError.beyond_jitter(_JITTER_LADDER[-1])


def top_up(noise: float, floor: float, is_smooth: bool = False) -> float:
    """What lifts the noise to the floor. Smoothly for an optimiser, which a kink would stall."""
    return math.hypot(noise, floor) - noise if is_smooth else max(floor - noise, 0.0)


def float32_keeps(reach: float, signal: float, noise: float, growth: float) -> bool:
    """Whether points within ``reach`` keep their distances, and their covariance its ``noise``.

    ``growth`` is how many times one rounding error the computation can collect.
    """
    rounding = growth * float(np.finfo(np.float32).eps) * signal
    return bool(reach < _FLOAT32_REACH and rounding < 0.05 * noise)


def float32_is_enough(data: ScaledData, kernel: FlatKernel, noise: float, growth: float) -> bool:
    """`float32_keeps` for these data, which must also be well within the range of float32."""
    signal, reach = data.signal(kernel), (kernel.weights * data.extent.radius).max()
    largest = max(signal + noise + data.known_noise.max(), data.variance)
    in_range = min(noise, data.variance) > 1 / FLOAT32_VARIANCE and largest < FLOAT32_VARIANCE
    return bool(in_range and float32_keeps(reach, signal, noise, growth))
