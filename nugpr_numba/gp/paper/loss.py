"""Algorithm 1's loss: the negative log likelihood of y, with Hutchinson's (1989) trace estimate.

The loss has two costly terms. The quadratic term ``y^T K''^-1 y`` takes one CG solve. The
log-determinant is that of the base's blocks, which their factor gives, plus the trace of ``log A``,
where ``A`` is the whitened covariance of `block_preconditioner`. That trace is estimated as the
mean of ``z^T log(A) z`` over random *probes* ``z`` (Hutchinson's estimator).

``log A`` is replaced by its 2-2 Pade approximation ``P(A) Q(A)^-1``, with ``P = 3 A^2 - 3 I`` and
``Q = A^2 + 4 A + I``. That ratio never exceeds 3, so it is accurate only while the eigenvalues of
``A`` stay under about 5. A solve with ``Q`` would square the condition number, so the ratio is
split into its partial fractions, ``3 I - sum_i weight_i (A + shift_i I)^-1``.
"""

import math
from dataclasses import dataclass

import numpy as np

from nugpr_numba._utils import memory
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.paper.block_preconditioner import BlockPreconditioner

CG_MAX_ITERATIONS = 2000
_BYTES_A_PROBE = 200  # On each row: two shifted systems, each with a dozen vectors
_SHIFTS = (2 - math.sqrt(3), 2 + math.sqrt(3))
_WEIGHTS = (6 - 3 * math.sqrt(3), 6 + 3 * math.sqrt(3))


@dataclass(frozen=True, eq=False)
class LossEstimate:
    loss: float  # The negative log-likelihood, divided by the number of entries in y
    log_determinant: float
    solve: cg.Solve


def draw_probes(rows: DeviceRows, count: int, seed: int) -> Array:
    """Draw columns of random signs. A fit keeps one set, so that its losses can be compared."""
    needed, purpose = _BYTES_A_PROBE * float(count) * len(rows.y), f"n_probes={count:,}"
    memory.require(needed, purpose, "Use fewer probes.", rows.backend.free_bytes)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(rows.y), count))
    return rows.backend.to_device(signs, np.float32)


def estimate_loss(
    preconditioner: BlockPreconditioner,
    kernel: FlatKernel,
    probes: Array,
    tolerance: float,
    start: Array | None = None,
) -> LossEstimate:
    """Estimate the loss under ``kernel``. CG begins at ``start``, if that is given.

    ``A x = W y`` and both shifted systems of each probe are solved side by side, so that each pass
    over the blocks serves all of them.
    """
    backend, xp, y = preconditioner.backend, preconditioner.backend.xp, preconditioner.whitened_y
    (count, outputs), system = y.shape, preconditioner.system(kernel)
    z = probes.astype(y.dtype, copy=False)
    targets = xp.concatenate([y, *(math.sqrt(weight) * z for weight in _WEIGHTS)], 1)
    shifts = xp.zeros(targets.shape[1], y.dtype)
    shifts[outputs:], shifts[outputs + z.shape[1] :] = _SHIFTS

    def multiply(vectors: Array) -> Array:
        return system(vectors) + shifts * vectors

    inverse = preconditioner.base_inverse(shifts)
    solve = cg.solve(backend, multiply, inverse, targets, tolerance, CG_MAX_ITERATIONS, start)

    # Adding the residual to the target cancels the first-order error of an unfinished solve, which
    # a finite difference would otherwise magnify. What is left is about the tolerance squared.
    dots = backend.column_dots(solve.solution, targets)
    dots += backend.column_dots(solve.solution, solve.residual)
    trace = 3 * count - dots[outputs:].sum() / z.shape[1]
    figures = xp.stack([dots[:outputs].mean(), preconditioner.log_determinant + trace])
    quadratic, log_determinant = backend.to_host(figures).tolist()
    loss = ((quadratic + log_determinant) / count + math.log(2 * math.pi)) / 2
    return LossEstimate(loss, log_determinant, solve)
