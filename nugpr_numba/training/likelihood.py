"""The log marginal likelihood of all the training rows."""

from collections.abc import Iterator

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.backends.interface import Backend
from nugpr_numba.geometry.ordering import ordered_blocks
from nugpr_numba.kernels.parameters import Parametrisation, parametrise
from nugpr_numba.learning.covariance import DeviceRows
from nugpr_numba.learning.grouping import Clusters
from nugpr_numba.problem.data import ScaledData
from nugpr_numba.problem.settings import Settings, check_choice
from nugpr_numba.runtime import memory
from nugpr_numba.runtime.slicing import fixed_spans
from nugpr_numba.training.closed_form import (
    Objective,
    clustered_objective,
    conditional_objective,
    exact_objective,
)
from nugpr_numba.training.lbfgs import loss_and_gradient

COVARIANCES = ("auto", "exact", "clustered", "conditional")
_BLOCKS_AT_ONCE = 256


class LogLikelihood(float):
    """A float that also says which ``covariance`` it is of, and over how many rows, ``n_rows``."""

    covariance: str
    n_rows: int

    def __new__(cls, value: float, covariance: str = "exact", n_rows: int = 0) -> "LogLikelihood":
        number = super().__new__(cls, value)
        number.covariance, number.n_rows = covariance, n_rows
        return number

    def __repr__(self) -> str:
        return f"{float(self)!r} ({self.covariance} covariance, all {self.n_rows} training rows)"

    def __str__(self) -> str:
        return str(float(self))


def _objectives(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    clusters: Clusters,
    fitted: Parametrisation,
    covariance: str,
) -> Iterator[Objective]:
    """Objectives whose rows make up the data."""
    if covariance == "clustered":
        rows = DeviceRows(
            backend, data, clusters.partition, clusters.representatives, is_training=False
        )
        yield clustered_objective(rows)
    elif covariance == "exact":
        purpose = f"The exact likelihood of {len(data):,} rows"
        remedy = "Use covariance='conditional'."
        memory.require(8.0 * len(data) ** 2, purpose, remedy, backend.free_bytes)
        yield exact_objective(backend, data, is_training=False)
    else:
        places = data.places(fitted.flat(fitted.start))
        index = ordered_blocks(places, settings.seed, settings.threads)
        for some in fixed_spans(len(index), _BLOCKS_AT_ONCE):
            yield conditional_objective(backend, data, index[some], is_training=False)


def log_likelihood(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    clusters: Clusters,
    kernel: Kernel,
    theta: np.ndarray | None,
    covariance: str,
) -> tuple[LogLikelihood, np.ndarray]:
    """Its value and gradient at ``theta``, by default the kernel's own, summed over the outputs."""
    if check_choice("covariance", covariance, COVARIANCES) == "auto":
        covariance = "exact" if len(data) <= settings.dense_limit else "conditional"
    fitted = parametrise(kernel, data.X.shape[1])
    theta = fitted.start if theta is None else theta
    if theta.shape != fitted.start.shape:
        raise ValueError(f"theta must have shape {fitted.start.shape}, not {theta.shape}.")
    total, gradient = 0.0, np.zeros(len(theta))
    for objective in _objectives(backend, data, settings, clusters, fitted, covariance):
        loss, slopes = loss_and_gradient(objective, fitted, theta)
        entries = len(objective.rows) * data.y.shape[1]
        total, gradient = total - entries * loss, gradient - entries * slopes
    return LogLikelihood(total, covariance, len(data)), gradient
