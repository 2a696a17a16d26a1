"""The coregionalisation as a function of one vector, with a Gaussian prior on that vector.

Each matrix is ``U diag(exp(d)) U^T``, with ``U`` unit lower triangular once the outputs are in the
``order`` of how well they are observed. So an output is a regression on those before it, plus a
part of its own. The slopes in ``U`` then stay put while the variances move by powers of ten.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nugpr_numba.gp.outputs.coregionalisation import Coregionalisation

TERMS = 2


@dataclass(frozen=True, eq=False)
class Parameters:
    """The vector holds each term's log weights, and then each matrix's ``d`` and its slopes."""

    families: np.ndarray
    varies: np.ndarray  # (columns,) bool. A constant column has no weight.
    order: np.ndarray
    learns_noise: bool

    def pack(self, log_weights: np.ndarray, logs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """``logs`` and ``slopes`` are in ``order``, for each term and then the noise."""
        below = np.tril_indices(len(self.order), -1)
        matrices = np.hstack([logs, slopes[:, *below]])[: TERMS + self.learns_noise]
        return np.append(log_weights[:, self.varies], matrices)

    def _matrix(self, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a matrix, and its derivative in each entry of its part of the vector."""
        outputs = len(self.order)
        (later, earlier), eye = np.tril_indices(outputs, -1), np.eye(outputs)
        U, variances = eye.copy(), np.exp(part[:outputs])
        U[later, earlier] = part[outputs:]
        scaled = (U * variances).T
        in_logs = U.T[:, :, None] * scaled[:, None, :]
        halves = eye[later][:, :, None] * scaled[earlier][:, None, :]
        derivatives = np.concatenate([in_logs, halves + halves.transpose(0, 2, 1)])
        back = np.argsort(self.order)
        derivatives = derivatives[:, back][:, :, back]
        return derivatives[:outputs].sum(axis=0), derivatives

    def unpack(self, theta: np.ndarray) -> tuple[Coregionalisation, np.ndarray]:
        """Also return the derivatives of each matrix: (matrices, entries, outputs, outputs)."""
        log_weights, rest = np.split(theta, [TERMS * self.varies.sum()])
        weights = np.zeros((TERMS, len(self.varies)))
        weights[:, self.varies] = np.exp(log_weights).reshape(TERMS, -1)
        found = [self._matrix(part) for part in np.split(rest, TERMS + self.learns_noise)]
        matrices, derivatives = (np.array(each) for each in zip(*found, strict=True))
        noise = matrices[TERMS] if self.learns_noise else np.zeros(matrices[0].shape)
        return Coregionalisation(self.families, weights, matrices[:TERMS], noise), derivatives

    def slope_curvature(self, theta: np.ndarray, grad_matrices: np.ndarray) -> np.ndarray:
        """Return the curvature that comes from each matrix being quadratic in its slopes.

        The average information lacks it, and it is all there is where outputs are almost
        proportional. Only its positive part is kept.
        """
        outputs, first = len(self.order), TERMS * self.varies.sum()
        later, earlier = np.tril_indices(outputs, -1)
        blocks = [np.zeros((first, first))]
        parts = np.split(theta[first:], len(grad_matrices))
        for part, gradient in zip(parts, grad_matrices, strict=True):
            values, vectors = np.linalg.eigh(gradient[np.ix_(self.order, self.order)])
            positive = vectors * np.maximum(values, 0.0) @ vectors.T
            variances = np.equal.outer(earlier, earlier) * np.exp(part[earlier])
            blocks += [np.zeros((outputs, outputs)), 2 * positive[np.ix_(later, later)] * variances]
        return block_diag(*blocks)
