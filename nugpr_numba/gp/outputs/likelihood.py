"""The likelihood of one block of rows under a coregionalisation, on the host.

With ``a = A^-1 y``, the loss changes by ``sum((A^-1 - a a^T) * dA) / 2``. Its curvature is taken as
the average information ``(dA a)^T A^-1 (dA a) / 2`` (Gilmour, Thompson and Cullis, 1995).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from nugpr_numba.backends import formulas
from nugpr_numba.backends.host import inverse_and_root
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR
from nugpr_numba.gp.outputs.coregionalisation import Coregionalisation


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows, and each value of y that was measured in them."""

    X: np.ndarray  # (rows, columns), centred
    weights: np.ndarray  # (rows,)
    rows: np.ndarray  # (values,), as positions in the block
    outputs: np.ndarray  # (values,)
    y: np.ndarray  # (values,)
    known_noise: np.ndarray  # (values,)

    @classmethod
    def of(cls, data: ScaledData, known_noise: np.ndarray, chosen: np.ndarray) -> "Block":
        """``known_noise`` has the shape of y."""
        outputs, rows = np.nonzero(~np.isnan(data.y[chosen].T))
        weights = np.ones(len(chosen)) if data.weights is None else data.weights[chosen]
        X, cells = data.X[chosen], (chosen[rows], outputs)
        return cls(
            X - np.median(X, axis=0), weights, rows, outputs, data.y[cells], known_noise[cells]
        )


def _for_values(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    return matrix.take(index, axis=1).take(index, axis=0)


def _correlations(family: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations, and their derivatives in the squared distance."""
    squares = cdist(points, points, "sqeuclidean")
    values, slopes, _ = formulas.evaluate(family, squares, 0.0)
    return values, np.where(squares > 0, slopes, 0.0)


def _times_squared_gaps(matrix: np.ndarray, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``sum_j matrix[i, j] (points[i, c] - points[j, c])^2 vectors[j, k]``, of shape (i, k, c)."""
    z, v = points[:, None, :], vectors[:, :, None]
    plain, first, second = (np.tensordot(matrix, each, 1) for each in (v, v * z, v * z * z))
    return z * z * plain - 2 * z * first + second


def evaluate(
    block: Block, model: Coregionalisation, derivatives: np.ndarray, varies: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the loss less its constant, its gradient and curvature, and its gradient in each B."""
    rows, outputs, count = block.rows, block.outputs, len(block.X)
    points = [block.X[:, varies] * weights[varies] for weights in model.weights]
    correlations, slopes = zip(*map(_correlations, model.families, points), strict=True)
    # The noise is one more term, whose kernel ties a row to itself alone.
    kernels = [*correlations, np.diag(1 / block.weights)][: len(derivatives)]
    matrices = [*model.matrices, model.noise][: len(derivatives)]
    by_rows = [_for_values(kernel, rows) for kernel in kernels]
    by_outputs = [_for_values(matrix, outputs) for matrix in matrices]
    covariance = np.equal.outer(outputs, outputs) + np.diag(block.known_noise + model.floor)
    for left, right in zip(by_rows, by_outputs, strict=True):
        covariance += left * right

    pull, whiten = inverse_and_root(covariance)
    white_y = whiten @ block.y
    alpha = whiten.T @ white_y
    loss = white_y @ white_y / 2 - np.log(whiten.diagonal()).sum()
    pull -= np.outer(alpha, alpha)
    of_row, of_output = np.eye(count)[rows], np.eye(len(model.noise))[outputs]
    alphas = np.zeros((count, len(model.noise)))
    alphas[rows, outputs] = alpha

    gradients, grad_matrices, moves = [], [], []  # Each move is dA a.
    for own_points, slope, matrix, amounts in zip(
        points, slopes, matrices, by_outputs, strict=False
    ):
        folded = of_row.T @ (pull * amounts) @ of_row * slope
        gradients.append(_times_squared_gaps(folded, own_points, np.ones((count, 1))).sum((0, 1)))
        moves.append(2 * _times_squared_gaps(slope, own_points, alphas @ matrix)[rows, outputs])
    for at, (kernel, amounts, change) in enumerate(zip(kernels, by_rows, derivatives, strict=True)):
        grad_matrix = of_output.T @ (pull * amounts) @ of_output / 2
        if at < len(points):  # The floor grows with the signal.
            grad_matrix += NOISE_FLOOR * np.trace(pull) / 2 * np.eye(len(grad_matrix))
        grad_matrices.append(grad_matrix)
        gradients.append(np.tensordot(change, grad_matrix))
        moves.append(np.tensordot(kernel @ alphas, change, (1, 2))[rows, :, outputs])
    root = whiten @ np.hstack(moves)
    return float(loss), np.concatenate(gradients), root.T @ root / 2, np.array(grad_matrices)
