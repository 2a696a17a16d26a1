"""The loss and its gradient in closed form, with no iteration and no random probes.

A loss is the negative log likelihood divided by the number of entries in y. With a trend it is of
the restricted likelihood, which `restricted` explains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array, Backend, BlockRows, Blocks
from nugpr_numba.gp.clusters.covariance import (
    ClusteredCovariance,
    DeviceRows,
    factorise,
    precision_for,
)
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.parameters import Parametrisation
from nugpr_numba.gp.likelihood.restricted import Restriction
from nugpr_numba.gp.neighbours.clustering import Partition


@dataclass(frozen=True, eq=False)
class Evaluation:
    loss: float
    gradients: np.ndarray  # In the layout of `Backend.contract_gradient`
    noise_gradient: float


@dataclass(frozen=True, eq=False)
class Objective:
    evaluate: Callable[[FlatKernel], Evaluation]
    rows: np.ndarray  # The rows whose likelihood it is


def loss_and_gradient(
    objective: Objective, parametrisation: Parametrisation, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    evaluation = objective.evaluate(parametrisation.flat(theta))
    gradient = parametrisation.gradient(theta, evaluation.gradients, evaluation.noise_gradient)
    return evaluation.loss, gradient


def contract(
    covariance: ClusteredCovariance,
    count: int,
    neg2_log_likelihood: Array,
    precision: Blocks,
    left: Array,
    right: Array,
    other_gradients: Array | float = 0.0,
    noisy_columns: int | None = None,
) -> Evaluation:
    """Finish an evaluation over ``count`` rows, with one read from the device.

    ``neg2_log_likelihood`` is twice the total loss of one output, without its constant. Its
    derivative in the entries of the blocks is ``precision - left right^T``. If ``noisy_columns`` is
    given, the later columns are of entries that hold no noise.
    """
    rows, dtype = covariance.rows, covariance.dtype
    backend, xp = rows.backend, rows.backend.xp
    diagonal = backend.block_diagonal(precision)
    products = left[:, :noisy_columns] * right[:, :noisy_columns]
    trace = weighted = diagonal.sum(dtype=np.float64) - products.sum()
    if rows.weights is not None:
        weighted = ((diagonal - products.sum(axis=1)) / rows.weights).sum()
    gradients = other_gradients + backend.contract_gradient(
        covariance.kernel, covariance.points, precision, left.astype(dtype), right.astype(dtype)
    )
    sums = xp.stack([neg2_log_likelihood, trace, weighted])
    return _evaluation(
        covariance, count, backend.to_host(xp.concatenate([sums, gradients.ravel()]))
    )


def _evaluation(covariance: ClusteredCovariance, count: int, totals: np.ndarray) -> Evaluation:
    """``totals`` holds -2 log likelihood, and its gradients in top-up, noise and kernel."""
    figures = totals / (2 * count)
    loss, grad_top_up, grad_noise = figures[:3]
    in_kernel, in_noise = covariance.top_up_gradients()
    return Evaluation(
        float(loss) + math.log(2 * math.pi) / 2,
        figures[3:].reshape(in_kernel.shape) + grad_top_up * in_kernel,
        float(grad_noise + grad_top_up * in_noise),
    )


def _product(
    covariance: ClusteredCovariance, factor: Blocks, vectors: Array, transpose: bool
) -> Array:
    vectors = vectors.astype(covariance.dtype, copy=False)
    product = covariance.rows.backend.block_product(factor, vectors, transpose)
    return product.astype(np.float64, copy=False)


def log_pivots(backend: Backend, factor: Blocks) -> Array:
    """Return each row's part of ``log|B|``."""
    return -2.0 * backend.xp.log(backend.block_diagonal(factor).astype(np.float64))


def _restricted(
    backend: Backend, restriction: Restriction, gram: Array, *vectors: Array
) -> tuple[float, list[Array]]:
    """Return the correction, and vectors that are linear in the targets, mixed as those must be."""
    mixing, correction = restriction.mixing(backend.to_host(gram))
    on_device = backend.to_device(mixing)
    return correction, [backend.matmul(each, on_device) for each in vectors]


def clustered_evaluation(
    rows: DeviceRows, kernel: FlatKernel, restriction: Restriction | None = None
) -> Evaluation:
    """Evaluate the loss under ``K'' = B + E C E^T``, by Woodbury's identity.

    With ``u = B^-1 1``, ``w = B^-1 y``, ``D = diag(E^T u)``, ``t = E^T w``, ``P = (C + D^-1)^-1``,
    ``e = P D^-1 t``, ``c = C e`` and ``z = w - u E c``, twice the total loss and its gradients are

        y.w - t.c + log|B| + log|I + C D| + n log(2 pi)
        in block i of B:  B_i^-1 - (D_i - P_ii) / D_i^2 u_i u_i^T - z_i z_i^T
        in C:             P - e e^T
    """
    backend, xp, count, outputs = rows.backend, rows.backend.xp, len(rows.y), rows.data.y.shape[1]
    covariance, factor = factorise(rows, kernel)
    whitened = _product(covariance, factor, xp.concatenate([xp.ones((count, 1)), rows.y], 1), False)
    solved = _product(covariance, factor, whitened, True)
    u, w, white_y, correction = solved[:, :1], solved[:, 1:], whitened[:, 1:], 0.0
    log_determinant = log_pivots(backend, factor).sum()
    precision = backend.gram_blocks(factor)
    if rows.representatives is None:
        if restriction is not None:
            gram = backend.matmul(white_y.T, white_y)
            correction, (white_y, w) = _restricted(backend, restriction, gram, white_y, w)
        neg2_log_likelihood = (white_y**2).sum() / outputs + log_determinant + correction
        return contract(covariance, count, neg2_log_likelihood, precision, w / outputs, w)

    coupling, eigenvector = covariance.coupling
    sums = backend.cluster_sums(rows.layout, whitened[:, 0], whitened)
    D, t, root = sums[:, :1], sums[:, 1:], xp.sqrt(sums[:, 0])
    small = backend.inverse_cholesky(xp.eye(len(D)) + root[:, None] * coupling * root)
    P = backend.matmul((small * root).T, small * root)
    e = backend.matmul(P, t / D)
    c = backend.matmul(coupling, e)
    if restriction is not None:
        gram = backend.matmul(white_y.T, white_y) - backend.matmul(t.T, c)
        correction, mixed = _restricted(backend, restriction, gram, white_y, w, t, e, c)
        white_y, w, t, e, c = mixed
    neg2_log_likelihood = (white_y**2).sum() / outputs + log_determinant + correction
    neg2_log_likelihood = (
        neg2_log_likelihood - (t * c).sum() / outputs - 2.0 * xp.log(small.diagonal()).sum()
    )

    # C lacks the smallest eigenvalue, and that moves with the kernel too: by v^T dK v, where v is
    # its eigenvector.
    in_coupling = P - backend.matmul(e, e.T) / outputs
    shift = in_coupling.diagonal().sum() * eigenvector
    coupling_gradients = backend.contract_gradient(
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
    return contract(
        covariance, count, neg2_log_likelihood, precision, left, right, coupling_gradients
    )


class VecchiaRows:
    """Blocks from `vecchia_blocks` on the device, each after the earlier rows that it is given.

    The loss of a block's own rows is that of the whole cluster less that of the earlier rows, and
    one Cholesky factor holds both.
    """

    def __init__(
        self,
        backend: Backend,
        data: ScaledData,
        index: np.ndarray,
        block_rows: int,
        prefers_float32: bool = False,
        is_training: bool = True,
    ) -> None:
        is_row = index >= 0
        partition = Partition(index[is_row], np.cumsum(np.append(0, is_row.sum(axis=1))))
        is_own = np.nonzero(is_row)[1] >= index.shape[1] - block_rows
        self.rows = DeviceRows(backend, data, partition, None, prefers_float32, is_training)
        self.own, self.is_own = partition.rows[is_own], backend.to_device(is_own)
        self.host_is_own = is_own

    def gram(self, kernel: FlatKernel) -> np.ndarray:
        """Return these blocks' part of ``Z^T A^-1 Z``, for the targets ``Z``."""
        backend = self.rows.backend
        own = _product(*factorise(self.rows, kernel), self.rows.y, False) * self.is_own[:, None]
        return backend.to_host(backend.matmul(own.T, own))

    def evaluate(self, kernel: FlatKernel, restriction: Restriction | None = None) -> Evaluation:
        rows, is_own, correction = self.rows, self.is_own, 0.0
        backend, xp, outputs = rows.backend, rows.backend.xp, rows.data.y.shape[1]
        covariance, factor = factorise(rows, kernel)
        whitened = _product(covariance, factor, rows.y, False)
        own = whitened * is_own[:, None]
        if restriction is not None:
            gram = backend.matmul(own.T, own)
            correction, (whitened, own) = _restricted(backend, restriction, gram, whitened, own)
        log_determinant = (log_pivots(backend, factor) * is_own).sum()
        neg2_log_likelihood = (own**2).sum() / outputs + log_determinant + correction
        # The solution z is a + b, from the own rows and from the earlier ones. The gradient needs
        # z z^T - b b^T, which is a (a + b)^T + b a^T.
        parts = _product(covariance, factor, xp.concatenate([own, whitened - own], 1), True)
        a, b = parts[:, : own.shape[1]], parts[:, own.shape[1] :]
        precision = backend.gram_blocks(factor, is_own)
        right = xp.concatenate([a + b, a], 1)
        return contract(
            covariance, len(self.own), neg2_log_likelihood, precision, parts / outputs, right
        )


def _objective(
    rows: DeviceRows, evaluate: Callable[[FlatKernel], Evaluation], counted: np.ndarray
) -> Objective:
    """Take the backend's fused likelihood if it has one, and ``evaluate`` wherever that fails.

    ``counted`` marks the rows whose likelihood is wanted. Only independent blocks are fused.
    """
    backend, own = rows.backend, rows.partition.rows[counted]
    if rows.representatives is not None or rows.data.basis is not None:
        return Objective(evaluate, own)
    blocks = BlockRows(rows.layout, rows.X, rows.y, rows.known_noise, rows.weights, counted)
    fused = backend.fused_likelihood(blocks)
    if fused is None:
        return Objective(evaluate, own)

    # Where no two rows are much alike, float32 serves even with no noise. The trace of the
    # precision shows that, and moves little from one evaluation to the next.
    eigenvalue = 0.0

    def evaluate_fused(kernel: FlatKernel) -> Evaluation:
        nonlocal eigenvalue
        dtype = precision_for(rows, kernel, eigenvalue)
        covariance = ClusteredCovariance(rows, kernel, dtype)
        with backend.annotate("evaluate"):
            result = fused(kernel, rows.data.extent.centre, covariance.top_up, dtype)
        eigenvalue = 0.0 if result is None else len(own) / result.precision_trace
        if dtype == np.float32 and precision_for(rows, kernel, eigenvalue) != np.float32:
            return evaluate_fused(kernel)
        if result is None:
            return evaluate(kernel)
        sums = [result.value, result.diagonal_gradient, result.noise_gradient]
        return _evaluation(covariance, len(own), np.append(sums, result.gradients))

    return Objective(evaluate_fused, own)


def clustered_objective(rows: DeviceRows) -> Objective:
    restriction = Restriction.of(rows.data, rows.partition.rows)
    evaluate = partial(clustered_evaluation, rows, restriction=restriction)
    return _objective(rows, evaluate, np.ones(len(rows.y), bool))


def exact_objective(
    backend: Backend, data: ScaledData, prefers_float32: bool = False, is_training: bool = True
) -> Objective:
    """Return the likelihood of one cluster of all the rows."""
    whole = Partition.of_groups([np.arange(len(data))])
    return clustered_objective(DeviceRows(backend, data, whole, None, prefers_float32, is_training))


def vecchia_objective(
    backend: Backend,
    data: ScaledData,
    index: np.ndarray,
    block_rows: int,
    prefers_float32: bool = False,
    is_training: bool = True,
) -> Objective:
    """Return the likelihood of blocks from `vecchia_blocks`, each given its earlier rows."""
    blocks = VecchiaRows(backend, data, index, block_rows, prefers_float32, is_training)
    evaluate = partial(blocks.evaluate, restriction=Restriction.of(data, blocks.own))
    return _objective(blocks.rows, evaluate, blocks.host_is_own)
