"""The full-scale approximation in mixed precision, for a GPU whose float64 is slow.

Nearly all of the predictor's arithmetic goes into finding the weights of each point's neighbours.
Those are found in float32. Any weights make a valid predictor, so its mean and the variance of its
error are then worked out for just those weights, in float64. That takes a product with each
neighbourhood's covariance, and no factor of it.

The variance is least at the true weights, so it hardly moves. The mean moves by the error of the
weights times the neighbours' residuals, and `precision` keeps that small beside the noise.
"""

from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.linalg.precision import float32_is_enough
from nugpr_numba.gp.posterior.conditioning import Innovations
from nugpr_numba.gp.posterior.system import KernelSystem

# The features and the factors collect this many rounding errors of the signal's size. It lets
# float32 serve a signal of up to about 400 times the noise. At 1,500 times, on real data, the mean
# had moved by a tenth of the function's predictive std.
_GROWTH = 1024


def precision(backend: Backend, system: KernelSystem) -> Any:
    """Return float32 if it is both faster on this backend and good enough for this system."""
    data, kernel = system.data, system.kernel
    if not (backend.has_slow_float64 and kernel.is_stationary):
        return np.float64
    # Rounding a point that lies many lengthscales from the centre moves its covariances too.
    growth = _GROWTH + float((kernel.weights * data.extent.radius).max())
    return np.float32 if float32_is_enough(data, kernel, system.least_noise, growth) else np.float64


def corrected(innovations: Innovations) -> tuple[Innovations, Array]:
    """Return the innovations of a float32 batch and its filtered features, both in float64."""
    batch = innovations.batch
    backend, kernel, inducing = batch.backend, batch.system.kernel, batch.inducing
    weights = innovations.filter.astype(np.float64)
    between = backend.covariance(kernel, batch.points, inducing.points(backend, batch.system))
    filtered = backend.gathered_product(weights, batch.index, between)[:, 0]
    h = backend.matmul(filtered, inducing.on_device(backend, "basis"))

    # With f the filter, the variance under T is f (K + D) f - h.h.
    rows, f = batch.index.ravel(), weights.reshape(-1, 1)
    layout = backend.layout(np.arange(0, len(rows) + 1, batch.index.shape[1]))
    blocks = backend.covariance_blocks(kernel, batch.points[rows], batch.diagonal[rows], layout)
    spread = (f * backend.block_product(blocks, f)).reshape(batch.index.shape).sum(axis=1)
    return Innovations(batch, weights, spread - (h * h).sum(axis=1)), h
