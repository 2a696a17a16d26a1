"""Where round-off matters: the floor under the noise, and when float32 is good enough."""

import numpy as np

# No diagonal is smaller than this share of the largest prior variance. It is some hundred times
# the round-off in a float64 Cholesky factor of a few thousand rows.
NOISE_FLOOR = 1e-10
# What a failed factorisation is tried again with, as shares of the same variance.
JITTER_LADDER = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4)


def float32_is_enough(signal: float, noise: float, growth: float) -> bool:
    """Whether entries of size ``signal``, rounded to float32, leave the ``noise`` intact.

    ``growth`` is how many times one rounding error the computation can collect.
    """
    in_range = noise > 1e-12 and signal + noise < 1e12
    return in_range and growth * float(np.finfo(np.float32).eps) * signal < 0.05 * noise
