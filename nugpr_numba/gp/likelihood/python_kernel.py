"""The exact likelihood under a kernel that is called as it is. All of it runs on the host."""

import math

import numpy as np
from scipy.linalg import cho_solve
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils import memory
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.python import noise_of
from nugpr_numba.gp.likelihood.restricted import Restriction
from nugpr_numba.gp.linalg.precision import JITTER_LADDER, NOISE_FLOOR, top_up


def require_room(data: ScaledData, hyperparameters: int) -> None:
    """A kernel returns a matrix for each hyperparameter, and a sum or product copies them."""
    needed = 8.0 * len(data) ** 2 * (4 + 3 * hyperparameters)
    purpose = f"The gradient of a called kernel on {len(data):,} rows"
    memory.require(needed, purpose, "Use fewer rows, or a kernel that can be compiled.")


def _factorise(matrix: np.ndarray, least_noise: float, signal: float) -> tuple[np.ndarray, float]:
    """Return the Cholesky factor, and the fraction of the signal that had to be added as jitter."""
    for fraction in (NOISE_FLOOR, *JITTER_LADDER) if np.isfinite(matrix).all() else ():
        extra = top_up(least_noise, fraction * signal)
        try:
            return np.linalg.cholesky(matrix + extra * np.eye(len(matrix))), fraction * (extra > 0)
        except np.linalg.LinAlgError:
            continue
    raise NotPositiveDefiniteError.beyond_jitter(JITTER_LADDER[-1])


def python_kernel_loss(
    data: ScaledData, kernel: Kernel, theta: np.ndarray, with_gradient: bool = True
) -> tuple[float, np.ndarray]:
    """Return the loss and its gradient in ``theta``. The loss is as in `closed_form`."""
    kernel, (count, outputs) = kernel.clone_with_theta(theta), data.y.shape
    with_gradient = with_gradient and len(theta) > 0
    if with_gradient:
        matrix, gradients = kernel(data.X, eval_gradient=True)
    else:
        matrix, gradients = kernel(data.X), np.empty((count, count, 0))
    noise, noise_gradients = noise_of(kernel, data.X, with_gradient)
    fractions = np.ones(count) if data.weights is None else 1 / data.weights
    diagonal, top = data.known_noise + noise * fractions, int(matrix.diagonal().argmax())
    signal, quietest = matrix[top, top] - noise, int(diagonal.argmin())
    lower, floor = _factorise(matrix + np.diag(diagonal - noise), diagonal[quietest], signal)

    targets, correction = data.targets(), 0.0
    solved = cho_solve((lower, True), targets, check_finite=False)
    if (restriction := Restriction.of(data, np.arange(count))) is not None:
        mixing, correction = restriction.mixing(targets.T @ solved)
        targets, solved = targets @ mixing, solved @ mixing
    neg2_log_likelihood = (
        (targets * solved).sum() / outputs + 2 * np.log(lower.diagonal()).sum() + correction
    )
    loss = float(neg2_log_likelihood / count + math.log(2 * math.pi)) / 2
    if not with_gradient:
        return loss, np.zeros(len(theta))

    in_matrix = cho_solve((lower, True), np.eye(count)) - solved @ solved.T / outputs
    gradient = (
        np.tensordot(in_matrix, gradients)
        + in_matrix.diagonal() @ (fractions - 1) * noise_gradients
    )
    if floor:  # The jitter then moves with the signal, and makes up for any change in the noise.
        grad_jitter = (
            floor * (gradients[top, top] - noise_gradients) - fractions[quietest] * noise_gradients
        )
        gradient += np.trace(in_matrix) * grad_jitter
    return loss, gradient / (2 * count)
