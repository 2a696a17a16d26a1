"""The log marginal likelihood of all the training rows. With a trend, it is the restricted one."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils import memory
from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.clusters.grouping import Clusters
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.kernels.python import why_uncompiled
from nugpr_numba.gp.likelihood.closed_form import (
    Objective,
    VecchiaRows,
    exact_objective,
    loss_and_gradient,
    vecchia_objective,
)
from nugpr_numba.gp.likelihood.higher_rank import objective_at_any_rank
from nugpr_numba.gp.likelihood.restricted import Restriction
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from nugpr_numba.gp.settings import Settings, check_choice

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


def _summed(
    objectives: Iterable[Objective], fitted: Parametrisation, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the total loss of one output over all these objectives, and its gradient."""
    total, gradient = 0.0, np.zeros(len(theta))
    for objective in objectives:
        loss, gradients = loss_and_gradient(objective, fitted, theta)
        total += len(objective.rows) * loss
        gradient += len(objective.rows) * gradients
    return total, gradient


def _vecchia(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    fitted: Parametrisation,
    theta: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Work through the blocks in batches, so that the memory does not grow with the rows."""
    own, given = settings.tuning.block_rows, settings.tuning.block_neighbours
    coords = data.coords(fitted.flat(fitted.start))
    index = vecchia_blocks(coords, own, given, settings.seed, settings.threads)
    batches = [index[some] for some in fixed_spans(len(index), _BLOCKS_AT_ONCE)]
    restriction, correction = Restriction.of(data, np.arange(len(data))), 0.0
    if restriction is not None:
        # All batches share the trend's coefficients, so a first pass finds those.
        blocks = (VecchiaRows(backend, data, each, own, is_training=False) for each in batches)
        gram = np.sum([each.gram(fitted.flat(theta)) for each in blocks], axis=0)
        mixing, correction = restriction.mixing(gram)
        # A loss is a mean over the columns, and there are now more of them than outputs.
        mixing *= math.sqrt(mixing.shape[1] / restriction.outputs)
        data = replace(data, y=data.targets() @ mixing, basis=None)
    objectives = (
        vecchia_objective(backend, data, each, own, is_training=False) for each in batches
    )
    total, gradient = _summed(objectives, fitted, theta)
    return total + correction / 2, gradient


def _clustered(
    backend: Backend, data: ScaledData, clusters: Clusters, kernel: FlatKernel, rank: int
) -> Objective:
    rows = DeviceRows(
        backend,
        data,
        clusters.partition,
        clusters.representatives,
        is_training=False,
        representative_rows=clusters.representative_rows(data.X, data.space(kernel), rank),
    )
    return objective_at_any_rank(rows)


def _exact(backend: Backend, data: ScaledData) -> Objective:
    purpose, remedy = f"The exact likelihood of {len(data):,} rows", "Use covariance='conditional'."
    memory.require(8.0 * len(data) ** 2, purpose, remedy, backend.free_bytes)
    return exact_objective(backend, data, is_training=False)


def _checked(theta: np.ndarray | None, own: np.ndarray) -> np.ndarray:
    if theta is not None and theta.shape != own.shape:
        raise ValueError(f"theta must have shape {own.shape}, not {theta.shape}.")
    return own if theta is None else theta


def log_likelihood(
    backend: Backend,
    data: ScaledData,
    settings: Settings,
    clusters: Clusters,
    kernel: Kernel,
    theta: np.ndarray | None,
    covariance: str,
    with_gradient: bool = True,
) -> tuple[LogLikelihood, np.ndarray]:
    """Return its value and gradient, summed over the outputs, at ``theta`` or the kernel's own."""
    if check_choice("covariance", covariance, COVARIANCES) == "auto":
        covariance = "exact" if len(data) <= settings.dense_limit else "conditional"
    reason = why_uncompiled(kernel, data.X.shape[1])
    if reason and covariance != "exact":
        raise UnsupportedKernelError(f"covariance must be 'exact' here, because {reason}")
    fitted = data.parametrise(kernel, with_gradient)
    theta = _checked(theta, fitted.start)
    if covariance == "conditional":
        total, gradient = _vecchia(backend, data, settings, fitted, theta)
    elif covariance == "clustered":
        flat, rank = fitted.flat(fitted.start), settings.off_diagonal_rank
        total, gradient = _summed([_clustered(backend, data, clusters, flat, rank)], fitted, theta)
    else:
        total, gradient = _summed([_exact(backend, data)], fitted, theta)
    outputs = data.y.shape[1]
    return LogLikelihood(-outputs * total, covariance, len(data)), -outputs * gradient
