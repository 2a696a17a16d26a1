"""The host's part of the chain rule in `nugpr_numba.backends.vecchia_loss`, in one pass."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import compiled


@compiled
def find_sides(
    index: np.ndarray,
    solutions: np.ndarray,
    of_mean: np.ndarray,
    of_variance: np.ndarray,
    sides: np.ndarray,
    of_diagonal: np.ndarray,
    of_values: np.ndarray,
) -> float:
    """Write each slot's (left, right), and add its slopes in its row's noise and values.

    Returns the slope in the prior variance, which lies on the diagonal of every slot.
    """
    last, of_prior = index.shape[1] - 1, 0.0
    for batch in range(len(index)):
        for slot in range(last):
            row, weight = index[batch, slot], solutions[batch, 0, slot]
            left = -of_variance[batch] * weight
            for output in range(of_mean.shape[1]):
                left += of_mean[batch, output] * solutions[batch, 1 + output, slot]
                of_values[row, output] += of_mean[batch, output] * weight
            sides[batch, slot, 0], sides[batch, slot, 1] = left, -weight
            of_diagonal[row] -= left * weight
            of_prior -= left * weight
        sides[batch, last, 0], sides[batch, last, 1] = of_variance[batch], 1.0
        of_prior += of_variance[batch]
    return of_prior
