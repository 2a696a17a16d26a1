"""A backend's shortcut through the closed form: the blocks in a few calls, and the rest here.

The coupling of the clusters is a matrix of a few dozen rows that does not depend on y. The host
finds it and its gradient sooner than a GPU could be told to, and without waiting for one.
"""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.backends import select_backend
from nugpr_numba.backends.interface import FusedLikelihood, Neg2LogLikelihood
from nugpr_numba.gp.clusters.covariance import ClusteredCovariance, DeviceRows


@dataclass(frozen=True, eq=False)
class Shortcut:
    fused: FusedLikelihood
    representatives: np.ndarray | None

    @classmethod
    def of(cls, rows: DeviceRows, counted: np.ndarray | None = None) -> "Shortcut | None":
        """Return None if the backend has no shortcut for these rows. No trend or weights have one.

        ``counted`` marks the rows whose likelihood is wanted, which are all of them by default.
        """
        if rows.weights is not None or rows.data.basis is not None:
            return None
        if counted is None and rows.host_representatives is None:
            counted = np.ones(len(rows.y), bool)
        operands = rows.layout, rows.X, rows.y, rows.known_noise, counted
        fused = rows.backend.fused_likelihood(*operands)
        return None if fused is None else cls(fused, rows.host_representatives)

    def neg2_log_likelihood(self, covariance: ClusteredCovariance) -> Neg2LogLikelihood | None:
        """Return the value with all of its gradients, or None if a factorisation fails."""
        kernel, rows = covariance.kernel, covariance.rows
        operands = kernel, rows.data.extent.centre, covariance.shared_noise, covariance.dtype
        if self.representatives is None:
            return self.fused(*operands, None)

        host, points = select_backend("cpu", 1), kernel.embed(self.representatives, operands[1])
        between = host.covariance(kernel, points, points)
        values, vectors = np.linalg.eigh(between)
        neg2_log_likelihood = self.fused(*operands, between - values[0] * np.eye(len(between)))
        if neg2_log_likelihood is None or neg2_log_likelihood.coupling_gradients is None:
            return None
        # The smallest eigenvalue, which was taken off the coupling, moves with the kernel too.
        gradients, eigenvector = neg2_log_likelihood.coupling_gradients, vectors[:, :1]
        weights = host.single_block(gradients), np.trace(gradients) * eigenvector, eigenvector
        return replace(
            neg2_log_likelihood,
            gradients=neg2_log_likelihood.gradients
            + host.contract_gradient(kernel, points, *weights),
        )
