"""Algorithm 1's systems: ``A = W K'' W^T``, where ``W`` whitens the blocks of the epoch's start."""

from dataclasses import replace

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.learning.covariance import ClusteredCovariance, DeviceRows, factorise
from nugpr_numba.linalg.cg import Operator


def _signal_ratio(base: FlatKernel, other: FlatKernel) -> float | None:
    """The number that turns one kernel into the other, noise aside, if there is one."""
    if not (
        np.array_equal(base.weights, other.weights) and np.array_equal(base.shapes, other.shapes)
    ):
        return None
    ratios = base.term_products(other.scales / base.scales)
    return float(ratios[0]) if np.ptp(ratios) == 0 else None


class BlockPreconditioner:
    """The block Cholesky factor. It is made once an epoch, and serves every solve of that epoch."""

    def __init__(self, rows: DeviceRows, kernel: FlatKernel) -> None:
        self.rows, self.backend = rows, rows.backend
        self.base, self.factor = factorise(rows, kernel)
        xp, dtype = self.backend.xp, self.base.dtype
        self.whitened_y = self._whiten(rows.y.astype(dtype))
        self.whitened_ones = self._whiten(xp.ones((len(rows.y), 1), dtype))[:, 0]
        pivots = self.backend.block_diagonal(self.factor).astype(np.float64)
        self.log_determinant = -2.0 * xp.log(pivots).sum()

    def _whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self.backend.block_product(self.factor, vectors, transpose)

    def general_blocks(self, covariance: ClusteredCovariance) -> Operator:
        """``W B W^T``, in three block products."""
        blocks = covariance.blocks()
        return lambda v: self._whiten(self.backend.block_product(blocks, self._whiten(v, True)))

    def rescaled_blocks(self, covariance: ClusteredCovariance, ratio: float) -> Operator:
        """The paper's three shortcuts, for a kernel that is ``ratio`` times the base's.

        With noises ``N0`` and ``N``, ``W B W^T = ratio I + W (N - ratio N0) W^T``. That takes no
        product at the base, and two, with no new blocks, for another noise or output scale.
        """
        if ratio == 1 and covariance.shared_noise == self.base.shared_noise:
            return lambda v: v.copy()
        extra = (covariance.diagonal - ratio * self.base.diagonal).astype(covariance.dtype)[:, None]
        return lambda v: ratio * v + self._whiten(extra * self._whiten(v, True))

    def system(self, kernel: FlatKernel) -> Operator:
        """The product with ``A`` under any kernel, by the shortest way."""
        covariance = self.base if kernel is self.base.kernel else replace(self.base, kernel=kernel)
        ratio = _signal_ratio(self.base.kernel, kernel)
        if ratio is None:
            blocks = self.general_blocks(covariance)
        else:
            blocks = self.rescaled_blocks(covariance, ratio)
        if self.rows.representatives is None:
            return blocks
        coupling = covariance.coupling[0] if ratio is None else ratio * self.base.coupling[0]

        def multiply(vectors: Array) -> Array:
            out = self.backend.xp.ascontiguousarray(blocks(vectors))
            self.backend.add_off_diagonal(
                self.rows.layout, self.whitened_ones, coupling, vectors, out
            )
            return out

        return multiply
