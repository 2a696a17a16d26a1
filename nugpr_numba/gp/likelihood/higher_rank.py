"""The loss and its gradient in closed form, for off-diagonal blocks of rank above 1."""

import copy
from functools import partial

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.clusters import low_rank
from nugpr_numba.gp.clusters.covariance import DeviceRows, factorise
from nugpr_numba.gp.clusters.low_rank import Spectrum, congruence, diagonal_blocks, left_multiply
from nugpr_numba.gp.likelihood.closed_form import (
    Evaluation,
    Objective,
    clustered_objective,
    contract,
    log_pivots,
)
from nugpr_numba.gp.likelihood.restricted import Restriction


def low_rank_evaluation(
    rows: DeviceRows, kernel: FlatKernel, restriction: Restriction | None = None
) -> Evaluation:
    """Evaluate the loss under ``K'' = B + F C F^T``, by Woodbury's identity.

    With ``V = B^-1 F``, ``G = F^T V``, ``H = C (I + G C)^-1``, ``w = B^-1 y``, ``t = F^T w``,
    ``c = H t``, ``e = t - G c`` and ``z = w - V c``, twice the total loss and its gradient are

        y.w - t.c + log|B| + log|I + G C| + n log(2 pi)
        in block i of B:  B_i^-1 - V_i H_ii V_i^T - z_i z_i^T
        in F_i:           2 Y_i,  with  Y_i = V_i H_ii - z_i c_i^T
        in C:             G - G H G - e e^T

    The representatives are rows of their own clusters, so the chain rule through ``F`` and ``C``
    ends in the blocks and in the covariance of the representatives.
    """
    backend, layout, xp = rows.backend, rows.layout, rows.backend.xp
    assert rows.representative_rows is not None
    clusters, rank = rows.representative_rows.shape
    outputs = rows.data.y.shape[1]

    def project(tall: Array, vectors: Array) -> np.ndarray:
        return backend.to_host(low_rank.project(backend, layout, tall, vectors))

    def expand(tall: Array, amounts: np.ndarray) -> Array:
        by_cluster = backend.to_device(amounts.reshape(clusters, tall.shape[1], -1))
        return low_rank.expand(backend, layout, tall, by_cluster)

    covariance, factor = factorise(rows, kernel)
    blocks = covariance.low_rank_blocks
    whitened = backend.block_product(factor, xp.concatenate([blocks.features, rows.y], 1))
    solved = backend.block_product(factor, whitened, True)
    white_features, white_y = whitened[:, :rank], whitened[:, rank:]
    V, w = solved[:, :rank], solved[:, rank:]
    G = project(white_features, white_features)
    t = project(white_features, white_y).reshape(clusters * rank, -1)
    spectrum = Spectrum.of(blocks.coupling, G)
    H = blocks.coupling - spectrum.directions / (1 + spectrum.values) @ spectrum.directions.T

    gram = backend.to_host(backend.matmul(white_y.T, white_y)) - t.T @ H @ t
    correction = 0.0
    if restriction is not None:
        mixing, correction = restriction.mixing(gram)
        gram = mixing.T @ gram @ mixing
        t = t @ mixing
        w = backend.matmul(w, backend.to_device(mixing))
    neg2_log_likelihood = np.trace(gram) / outputs + np.log1p(spectrum.values).sum() + correction
    neg2_log_likelihood = float(neg2_log_likelihood) + log_pivots(backend, factor).sum()

    c = H @ t
    e = t - left_multiply(G, c)
    z = w - expand(V, c)
    VH = expand(V, diagonal_blocks(H, rank))
    Y = VH - expand(z / outputs, c.reshape(clusters, rank, -1).mT)

    # The diagonal blocks of C are fixed at zero. The same entries of the representatives'
    # covariance act through the features instead.
    in_coupling = -congruence(G, H) - e @ e.T / outputs
    through_features = project(blocks.features, Y)
    diagonal_blocks(in_coupling, rank)[:] = -(through_features + through_features.mT)
    in_between = congruence(blocks.inverse_factors.mT, in_coupling)
    np.fill_diagonal(in_between, (1 + low_rank.RIDGE) * in_between.diagonal())
    nothing = xp.zeros((clusters * rank, 0))
    between_gradient = backend.contract_gradient(
        kernel,
        covariance.representative_points,
        backend.single_block(backend.to_device(in_between)),
        nothing,
        nothing,
    )

    # The covariance of a cluster's rows with its representatives is a few columns of its block.
    in_cross = expand(Y, blocks.inverse_factors)
    is_representative = np.zeros((len(rows.y), rank))
    is_representative[rows.representative_rows, np.arange(rank)] = 1.0
    columns = backend.to_device(is_representative)
    left = xp.concatenate([VH, z / outputs, -in_cross, -columns], 1)
    right = xp.concatenate([V, z, columns, in_cross], 1)
    precision = backend.gram_blocks(factor)
    return contract(
        covariance,
        len(rows.y),
        neg2_log_likelihood,
        precision,
        left,
        right,
        between_gradient,
        noisy_columns=rank + z.shape[1],
    )


def objective_at_any_rank(rows: DeviceRows) -> Objective:
    """Return the likelihood under the clustered covariance, at the rank that these rows have."""
    if rows.representative_rows is None:
        return clustered_objective(rows)
    # The gradient's terms through the representatives are large, and nearly cancel.
    rows = copy.copy(rows)
    rows.prefers_float32 = False
    restriction = Restriction.of(rows.data, rows.partition.rows)
    evaluate = partial(low_rank_evaluation, rows, restriction=restriction)
    return Objective(evaluate, rows.partition.rows)
