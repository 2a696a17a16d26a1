"""The loss and its gradient in closed form, with no iteration and no probes.

A loss is the negative log likelihood of one entry of y: the total, over rows and outputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.interface import Array, Backend, Blocks
from nugpr_numba.geometry.clustering import Partition
from nugpr_numba.geometry.ordering import NEIGHBOURS
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.learning.covariance import ClusteredCovariance, DeviceRows, factorise
from nugpr_numba.problem.data import ScaledData


@dataclass(frozen=True, eq=False)
class Evaluation:
    loss: float
    slopes: np.ndarray  # As `contract_gradient` lays them out
    noise_slope: float


@dataclass(frozen=True, eq=False)
class Objective:
    evaluate: Callable[[FlatKernel], Evaluation]
    rows: np.ndarray  # Those whose likelihood it is


def _contract(
    covariance: ClusteredCovariance,
    count: int,
    energy: Array,
    precision: Blocks,
    left: Array,
    right: Array,
    other_slopes: Array | float = 0.0,
) -> Evaluation:
    """Finish an evaluation over ``count`` rows, with one read from the device.

    ``energy`` is twice the total loss of an output, bar its constant, and its derivative in the
    blocks is ``precision - left right^T``.
    """
    backend, xp, dtype = covariance.rows.backend, covariance.rows.backend.xp, covariance.dtype
    trace = backend.block_diagonal(precision).sum(dtype=np.float64) - (left * right).sum()
    slopes = other_slopes + backend.contract_gradient(
        covariance.kernel, covariance.points, precision, left.astype(dtype), right.astype(dtype)
    )
    figures = backend.to_host(xp.concatenate([xp.stack([energy, trace]), slopes.ravel()]))
    loss, diagonal_slope = figures[:2] / (2 * count)
    floor_slopes, noise_share = covariance.shared_noise_slopes()
    return Evaluation(
        float(loss) + math.log(2 * math.pi) / 2,
        figures[2:].reshape(floor_slopes.shape) / (2 * count) + diagonal_slope * floor_slopes,
        float(diagonal_slope * noise_share),
    )


def _product(
    covariance: ClusteredCovariance, factor: Blocks, vectors: Array, transpose: bool
) -> Array:
    vectors = vectors.astype(covariance.dtype, copy=False)
    product = covariance.rows.backend.block_product(factor, vectors, transpose)
    return product.astype(np.float64, copy=False)


def _log_pivots(backend: Backend, factor: Blocks) -> Array:
    """Each row's share of ``log|B|``."""
    return -2.0 * backend.xp.log(backend.block_diagonal(factor).astype(np.float64))


def clustered_evaluation(rows: DeviceRows, kernel: FlatKernel) -> Evaluation:
    """Under ``K'' = B + E C E^T``, by Woodbury's identity.

    With ``u = B^-1 1``, ``w = B^-1 y``, ``D = diag(E^T u)``, ``t = E^T w``, ``P = (C + D^-1)^-1``,
    ``e = P D^-1 t``, ``c = C e`` and ``z = w - u E c``, twice the total loss and its slopes are

        y.w - t.c + log|B| + log|I + C D| + n log(2 pi)
        in block i of B:  B_i^-1 - (D_i - P_ii) / D_i^2 u_i u_i^T - z_i z_i^T
        in C:             P - e e^T
    """
    backend, xp, (count, outputs) = rows.backend, rows.backend.xp, rows.y.shape
    covariance, factor = factorise(rows, kernel)
    whitened = _product(covariance, factor, xp.concatenate([xp.ones((count, 1)), rows.y], 1), False)
    solved = _product(covariance, factor, whitened, True)
    u, w = solved[:, :1], solved[:, 1:]
    energy = (whitened[:, 1:] ** 2).sum() / outputs + _log_pivots(backend, factor).sum()
    precision = backend.gram_blocks(factor)
    if rows.representatives is None:
        return _contract(covariance, count, energy, precision, w / outputs, w)

    coupling, eigenvector = covariance.coupling
    sums = backend.cluster_sums(rows.layout, whitened[:, 0], whitened)
    D, t, root = sums[:, :1], sums[:, 1:], xp.sqrt(sums[:, 0])
    small = backend.inverse_cholesky(xp.eye(len(D)) + root[:, None] * coupling * root)
    P = backend.matmul((small * root).T, small * root)
    e = backend.matmul(P, t / D)
    c = backend.matmul(coupling, e)
    energy = energy - (t * c).sum() / outputs - 2.0 * xp.log(small.diagonal()).sum()

    # The smallest eigenvalue, which C lacks, moves by v^T dK v.
    in_coupling = P - backend.matmul(e, e.T) / outputs
    shift = in_coupling.diagonal().sum() * eigenvector
    coupling_slopes = backend.contract_gradient(
        kernel,
        covariance.representative_points,
        backend.single_block(in_coupling),
        shift,
        eigenvector,
    )
    owner = rows.layout.owner
    z = w - u * c[owner]
    left = xp.concatenate([u * ((D - P.diagonal()[:, None]) / D / D)[owner], z / outputs], 1)
    right = xp.concatenate([u, z], 1)
    return _contract(covariance, count, energy, precision, left, right, coupling_slopes)


def conditional_evaluation(
    rows: DeviceRows, is_own: Array, count: int, kernel: FlatKernel
) -> Evaluation:
    """Of the ``count`` rows that ``is_own`` marks, given the rows before them in their cluster.

    That is the loss of the cluster less the loss of those earlier rows, and one factor holds both.
    """
    backend, xp, outputs = rows.backend, rows.backend.xp, rows.y.shape[1]
    covariance, factor = factorise(rows, kernel)
    whitened = _product(covariance, factor, rows.y, False)
    own = whitened * is_own[:, None]
    energy = (own**2).sum() / outputs + (_log_pivots(backend, factor) * is_own).sum()
    # With z = a + b from the own and the earlier rows, z z^T - b b^T = a (a + b)^T + b a^T.
    parts = _product(covariance, factor, xp.concatenate([own, whitened - own], 1), True)
    a, b = parts[:, :outputs], parts[:, outputs:]
    precision = backend.gram_blocks(factor, is_own)
    return _contract(
        covariance, count, energy, precision, parts / outputs, xp.concatenate([a + b, a], 1)
    )


def clustered_objective(rows: DeviceRows) -> Objective:
    return Objective(lambda kernel: clustered_evaluation(rows, kernel), rows.partition.rows)


def exact_objective(backend: Backend, data: ScaledData, **options: bool) -> Objective:
    """One cluster of all the rows. The options are those of `DeviceRows`."""
    whole = Partition.of_groups([np.arange(len(data))])
    return clustered_objective(DeviceRows(backend, data, whole, None, **options))


def conditional_objective(
    backend: Backend, data: ScaledData, index: np.ndarray, **options: bool
) -> Objective:
    """Over the blocks of a `ordered_blocks`."""
    is_row = index >= 0
    partition = Partition(index[is_row], np.cumsum(np.append(0, is_row.sum(axis=1))))
    is_own = np.nonzero(is_row)[1] >= NEIGHBOURS
    rows = DeviceRows(backend, data, partition, None, **options)
    own, marks = partition.rows[is_own], backend.to_device(is_own)
    return Objective(lambda kernel: conditional_evaluation(rows, marks, len(own), kernel), own)
