"""Algorithm 1's preconditioner, and the products with the matrices that it preconditions.

``K''`` is the clustered covariance, and ``B`` is its diagonal blocks, one for each cluster. The
*base* is the kernel at the start of an epoch. ``W`` is the inverse Cholesky factor of the base's
``B``, so that ``W B W^T = I``; to multiply by ``W`` is to *whiten*. CG runs on ``A = W K'' W^T``,
on which it needs far fewer steps than on ``K''``.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array, Backend, Blocks
from nugpr_numba.gp.clusters.covariance import ClusteredCovariance, DeviceRows, factorise
from nugpr_numba.gp.linalg.cg import Operator
from nugpr_numba.gp.paper.off_diagonal import whitened_off_diagonal


def _signal_ratio(base: FlatKernel, other: FlatKernel) -> float | None:
    """Return ``r`` if ``other`` is ``r`` times ``base``, apart from their noise, and else None."""
    if not (
        np.array_equal(base.weights, other.weights) and np.array_equal(base.shapes, other.shapes)
    ):
        return None
    ratios = base.term_products(other.scales / base.scales)
    return float(ratios[0]) if np.ptp(ratios) == 0 else None


def _whiten(backend: Backend, factor: Blocks, vectors: Array, transpose: bool = False) -> Array:
    return backend.block_product(factor, vectors, transpose)


class BlockPreconditioner:
    """Holds ``W``, which is computed once an epoch and serves every solve of that epoch."""

    def __init__(self, rows: DeviceRows, kernel: FlatKernel) -> None:
        self.rows, self.backend = rows, rows.backend
        self.base, self.factor = factorise(rows, kernel)
        xp, dtype = self.backend.xp, self.base.dtype
        # A bound method would make a cycle, which would keep the factor past its epoch.
        self._whiten = partial(_whiten, self.backend, self.factor)
        self.whitened_y = self._whiten(rows.y.astype(dtype))
        self.off_diagonal = whitened_off_diagonal(self.base, self._whiten)
        pivots = self.backend.block_diagonal(self.factor).astype(np.float64)
        self.log_determinant = -2.0 * xp.log(pivots).sum()

    def general_blocks(self, covariance: ClusteredCovariance) -> Operator:
        """Return the product with ``W B W^T`` for any kernel. It takes three block products."""
        blocks = covariance.blocks()
        return lambda v: self._whiten(self.backend.block_product(blocks, self._whiten(v, True)))

    def rescaled_blocks(self, covariance: ClusteredCovariance, ratio: float) -> Operator:
        """Return the product with ``W B W^T`` for a kernel that is ``ratio`` times the base.

        If the base has the noise ``N0`` and this kernel has ``N``, then
        ``W B W^T = ratio I + W (N - ratio N0) W^T``. This covers the paper's three shortcuts. The
        base itself needs no block product. Another noise, or another output scale, needs two block
        products and no new blocks.
        """
        if ratio == 1 and covariance.shared_noise == self.base.shared_noise:
            return lambda v: v.copy()
        extra = (covariance.diagonal - ratio * self.base.diagonal).astype(covariance.dtype)[:, None]
        return lambda v: ratio * v + self._whiten(extra * self._whiten(v, True))

    def system(self, kernel: FlatKernel) -> Operator:
        """Return the product with ``A`` under this kernel, using a shortcut if one applies."""
        covariance = self.base if kernel is self.base.kernel else replace(self.base, kernel=kernel)
        ratio = _signal_ratio(self.base.kernel, kernel)
        if ratio is None:
            blocks = self.general_blocks(covariance)
        else:
            blocks = self.rescaled_blocks(covariance, ratio)
        if self.off_diagonal is None:
            return blocks
        if ratio is None:
            off_diagonal = self.off_diagonal.under(covariance)
        else:
            off_diagonal = self.off_diagonal.scaled(ratio)

        def multiply(vectors: Array) -> Array:
            out = self.backend.xp.ascontiguousarray(blocks(vectors))
            off_diagonal.add_product(vectors, out)
            return out

        return multiply

    def base_inverse(self, shifts: Array) -> Operator:
        """Return the product with ``(A + shift I)^-1`` at the base, with a shift for each column.

        It takes no block product.
        """
        if self.off_diagonal is not None:
            return self.off_diagonal.inverse(shifts)
        scales = 1 / (1 + shifts)
        return lambda vectors: vectors * scales
