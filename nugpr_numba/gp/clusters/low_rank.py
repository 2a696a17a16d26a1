"""Off-diagonal blocks of rank above 1, from several representative rows in each cluster.

Kriging from a cluster's own representatives ``R_i`` gives its rows the weights
``A_i = k(X_i, R_i) k(R_i, R_i)^-1``, and block ``(i, j)`` becomes ``A_i k(R_i, R_j) A_j^T``. The
diagonal blocks stay exact. The whole is ``A k(R, R) A^T`` plus the covariance of the kriging errors
in each cluster, plus the noise. So it is positive definite with no compensation, and it tends to
the true covariance as the rank grows.

It is held as ``K'' = B + F C F^T``. With ``L_i`` the Cholesky factor of ``k(R_i, R_i)``, the
Nystrom features ``F_i = k(X_i, R_i) L_i^-T`` take the place of the paper's column of ones, and the
coupling ``C`` is ``L^-1 k(R, R) L^-T`` without its diagonal blocks.

A *tall* array, of shape (rows, rank), holds a block-diagonal matrix such as ``F``: each cluster's
block lies in that cluster's rows. Whatever has a row for each representative is on the host.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array, Backend, Layout
from nugpr_numba.errors import NotPositiveDefiniteError

# Each representative's variance is raised by this fraction. Under a smooth kernel, or in a cluster
# with fewer distinct rows than the rank, their covariance would otherwise be singular.
RIDGE = 1e-8
_TINY = 1e-200  # A dot product has no variance at all at the origin.


def with_ridge(between: np.ndarray) -> np.ndarray:
    return between + np.diag(RIDGE * between.diagonal() + _TINY)


def _spans(layout: Layout) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(layout.offsets.tolist())]


def project(backend: Backend, layout: Layout, tall: Array, vectors: Array) -> Array:
    """Return ``tall_i^T vectors_i`` for each cluster, of shape (clusters, rank, vectors)."""
    products = [backend.matmul(tall[span].T, vectors[span]) for span in _spans(layout)]
    return backend.xp.stack(products)


def expand(backend: Backend, layout: Layout, tall: Array, amounts: Array) -> Array:
    """Return ``tall_i amounts_i`` for each cluster, one under the other."""
    products = [backend.matmul(tall[span], amounts[i]) for i, span in enumerate(_spans(layout))]
    return backend.xp.concatenate(products)


def diagonal_blocks(matrix: np.ndarray, rank: int) -> np.ndarray:
    """Return a writable view of the diagonal blocks, of shape (clusters, rank, rank)."""
    clusters = len(matrix) // rank
    return np.einsum("iaib->iab", matrix.reshape(clusters, rank, clusters, rank))


def left_multiply(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the block-diagonal matrix of these blocks, times a dense one."""
    clusters, rank, _ = blocks.shape
    return (blocks @ matrix.reshape(clusters, rank, -1)).reshape(matrix.shape)


def congruence(blocks: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """Return ``T symmetric T^T``, where ``T`` is the block-diagonal matrix of these blocks."""
    return left_multiply(blocks, left_multiply(blocks, symmetric).T)


@dataclass(frozen=True, eq=False)
class LowRankBlocks:
    features: Array  # F, tall and in float64
    coupling: np.ndarray  # C
    inverse_factors: np.ndarray  # Each L_i^-1, of shape (clusters, rank, rank)

    @classmethod
    def of(
        cls, backend: Backend, layout: Layout, kernel: FlatKernel, points: Array, chosen: Array
    ) -> "LowRankBlocks":
        """``chosen`` holds the points of the representatives, cluster by cluster."""
        spans = _spans(layout)
        rank = len(chosen) // len(spans)
        between = with_ridge(backend.to_host(backend.covariance(kernel, chosen, chosen)))
        try:
            inverse_factors = np.linalg.inv(np.linalg.cholesky(diagonal_blocks(between, rank)))
        except np.linalg.LinAlgError as error:
            raise NotPositiveDefiniteError.beyond_jitter(RIDGE) from error
        coupling = congruence(inverse_factors, between)
        diagonal_blocks(coupling, rank)[:] = 0.0

        crosses = [
            backend.covariance(kernel, points[span], chosen[i * rank : (i + 1) * rank])
            for i, span in enumerate(spans)
        ]
        cross = backend.xp.concatenate(crosses)
        features = expand(backend, layout, cross, backend.to_device(inverse_factors.mT))
        return cls(features, coupling, inverse_factors)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues that ``U C U^T`` adds to the identity, for whitened features ``U``.

    Woodbury's identity is used in a form that inverts neither ``C`` nor ``U^T U``, since either
    may be singular:

        (s I + U C U^T)^-1 = (I - U H U^T) / s,    H = (C - Z diag(1 / (s + values)) Z^T) / s
    """

    values: np.ndarray
    directions: np.ndarray  # Z

    @classmethod
    def of(cls, coupling: np.ndarray, grams: np.ndarray) -> "Spectrum":
        """``grams`` holds each cluster's ``U_i^T U_i``."""
        strengths, axes = np.linalg.eigh(grams)
        roots = np.sqrt(np.maximum(strengths, 0.0))[:, :, None] * axes.mT
        values, vectors = np.linalg.eigh(congruence(roots, coupling))
        if not values[0] > -1:
            raise NotPositiveDefiniteError(
                "Round-off has made the clustered covariance indefinite. Lower off_diagonal_rank, "
                "or raise the kernel's noise."
            )
        return cls(values, left_multiply(roots, coupling).T @ vectors)
