"""The restricted likelihood (Patterson and Thompson, 1971): a trend is integrated out of it.

With ``A`` the covariance, ``F`` the trend's orthonormal basis of ``p`` terms, ``H = F^T A^-1 F``
and ``r`` what generalised least squares leaves of y, twice the negative log likelihood is

    r^T A^-1 r + log|A| + log|H| + (rows - p) log(2 pi)

The gradient of ``log|H|`` is that of ``z^T A^-1 z`` summed over the columns ``z`` of ``F H^-1/2``,
if those are held fixed. So the plain likelihood's code gives the right gradient when it is handed
``r`` and those columns in place of y, and its value only needs a correction.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.trend import orthonormaliser

_WEAKEST = 1e-3  # A term that a sample shows more faintly than this is left out of its likelihood.


@dataclass(frozen=True, eq=False)
class Restriction:
    outputs: int
    orthonormaliser: np.ndarray  # It makes the basis orthonormal over the rows that count.

    @classmethod
    def of(cls, data: ScaledData, rows: np.ndarray) -> "Restriction | None":
        """Return the restriction of a likelihood over these rows, or None without a trend."""
        if data.basis is None:
            return None
        return cls(data.y.shape[1], orthonormaliser(data.basis[rows], _WEAKEST))

    def mixing(self, gram: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the matrix that turns the targets into those columns, and the correction.

        The targets ``Z`` are y and then the basis, and ``gram`` is ``Z^T A^-1 Z``. The correction
        is to be added to twice the total loss of one output.
        """
        outputs, T = self.outputs, self.orthonormaliser
        H, terms = T.T @ gram[outputs:, outputs:] @ T, T.shape[1]
        try:
            lower = np.linalg.cholesky(H + 1e-13 * np.diag(H.diagonal()))
        except np.linalg.LinAlgError as error:
            raise NotPositiveDefiniteError("The trend's coefficients are undetermined.") from error
        root = solve_triangular(lower, T.T, lower=True, check_finite=False)
        mixing = np.zeros((len(gram), outputs + terms))
        mixing[:outputs, :outputs] = np.eye(outputs)
        mixing[outputs:, :outputs] = -root.T @ (root @ gram[outputs:, :outputs])
        mixing[outputs:, outputs:] = math.sqrt(outputs) * root.T
        log_determinant = 2.0 * float(np.log(lower.diagonal()).sum())
        return mixing, log_determinant - terms * (1.0 + math.log(2 * math.pi))
