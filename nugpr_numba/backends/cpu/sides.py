"""The host's part of the chain rule in `nugpr_numba.backends.vecchia_loss`, in one pass."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled


@compiled
def find_sides(
    index: np.ndarray,
    solutions: np.ndarray,
    grad_mean: np.ndarray,
    grad_variance: np.ndarray,
    sides: np.ndarray,
    grad_diagonal: np.ndarray,
    grad_values: np.ndarray,
) -> float:
    """Write each slot's (left, right), and add its gradients in its row's noise and values.

    Returns the gradient in the prior variance, which lies on the diagonal of every slot.
    """
    last, grad_prior = index.shape[1] - 1, 0.0
    for batch in range(len(index)):
        for slot in range(last):
            row, weight = index[batch, slot], solutions[batch, 0, slot]
            left = -grad_variance[batch] * weight
            for output in range(grad_mean.shape[1]):
                left += grad_mean[batch, output] * solutions[batch, 1 + output, slot]
                grad_values[row, output] += grad_mean[batch, output] * weight
            sides[batch, slot, 0], sides[batch, slot, 1] = left, -weight
            grad_diagonal[row] -= left * weight
            grad_prior -= left * weight
        sides[batch, last, 0], sides[batch, last, 1] = grad_variance[batch], 1.0
        grad_prior += grad_variance[batch]
    return grad_prior
