"""Algorithm 1's loss: a solve for y, and Hutchinson's estimate of a 2-2 Pade log-determinant.

``log A`` is about ``P(A) Q(A)^-1``, with ``P = 3 A^2 - 3 I`` and ``Q = A^2 + 4 A + I``. The ratio
saturates at 3, so this is only good while the eigenvalues of ``A`` stay under about 5.
"""

import math
from dataclasses import dataclass

from nugpr_numba.algorithm1.block_preconditioner import BlockPreconditioner
from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.linalg import cg

CG_TOLERANCE = 0.01
CG_MAX_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class LossEstimate:
    loss: float  # For one entry of y
    log_determinant: float
    solve: cg.Solve


def estimate_loss(
    preconditioner: BlockPreconditioner,
    kernel: FlatKernel,
    probes: Array,
    start: Array | None = None,
    tolerance: float = CG_TOLERANCE,
) -> LossEstimate:
    """Solve ``A x = W y`` and ``Q(A) x = probe`` side by side, reading each block once for all."""
    backend, xp, y = preconditioner.backend, preconditioner.backend.xp, preconditioner.whitened_y
    (count, outputs), system = y.shape, preconditioner.system(kernel)

    def multiply(vectors: Array) -> Array:
        once = system(vectors)
        images = once[:, outputs:]
        once[:, outputs:] = system(images) + 4 * images + vectors[:, outputs:]
        return once

    targets = xp.concatenate([y, probes.astype(y.dtype)], 1)
    solve = cg.solve(backend, multiply, None, targets, tolerance, CG_MAX_ITERATIONS, start)

    # P = 3 Q - 12 A - 6 I. Adding the residual to the target cancels the first-order error of an
    # unfinished solve, which a finite difference would otherwise magnify.
    x, z = solve.solution[:, outputs:], targets[:, outputs:]
    weighted = xp.concatenate([solve.solution[:, :outputs], 12 * system(x) + 6 * x], 1)
    dots = backend.column_dots(weighted, targets) + backend.column_dots(weighted, solve.residual)
    trace = (3 * backend.column_dots(z, z) - dots[outputs:]).mean()
    figures = xp.stack([dots[:outputs].mean(), preconditioner.log_determinant + trace])
    quadratic, log_determinant = backend.to_host(figures).tolist()
    loss = ((quadratic + log_determinant) / count + math.log(2 * math.pi)) / 2
    return LossEstimate(loss, log_determinant, solve)
