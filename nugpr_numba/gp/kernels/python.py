"""Kernels that no backend can compile, such as a user's subclass. They are called as they are."""

from contextlib import suppress

import numpy as np
from sklearn.gaussian_process import kernels as sk

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.kernels.parameters import Hyperparameters, flatten, parametrise

_SAMPLED_ROWS = 16


def why_uncompiled(kernel: sk.Kernel | str, columns: int) -> str:
    """Say what keeps this kernel from being compiled. The text is empty if nothing does."""
    try:
        if not isinstance(kernel, str):
            parametrise(kernel, columns)
    except UnsupportedKernelError as error:
        return str(error)
    return ""


def hyperparameters(kernel: sk.Kernel) -> Hyperparameters:
    free = [each for each in kernel.hyperparameters if not each.fixed]
    names = tuple(each.name for each in free for _ in range(each.n_elements))
    with np.errstate(divide="ignore"):  # A lower bound of zero has a log of minus infinity.
        return Hyperparameters(kernel, kernel.theta, np.reshape(kernel.bounds, (-1, 2)), names)


def noise_of(
    kernel: sk.Kernel, X: np.ndarray, with_gradient: bool = False
) -> tuple[float, np.ndarray]:
    """Return the kernel's noise variance, and its gradients in ``theta`` if they are asked for.

    Noise is what a row has in common with itself and not with a copy of itself. If that differs
    from row to row, the least of a few rows is taken.
    """
    some = np.arange(0, len(X), len(X) // _SAMPLED_ROWS + 1)
    doubled, own = X[np.tile(some, 2)], np.arange(len(some))
    if with_gradient:
        matrix, gradients = kernel(doubled, eval_gradient=True)
    else:
        matrix, gradients = kernel(doubled), np.empty((len(doubled), len(doubled), 0))
    row = int(np.argmin(matrix[own, own] - matrix[own, own + len(some)]))
    copy = row + len(some)
    noise = max(float(matrix[row, row] - matrix[row, copy]), 0.0)
    return noise, gradients[row, row] - gradients[row, copy]


def require_finite(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        raise ValueError("kernel returned a value that is not finite.")
    return matrix


def outline(kernel: sk.Kernel, X: np.ndarray) -> FlatKernel:
    """Return the flat form, or for a Python kernel one that has only its variance and its noise.

    That is all that is needed to choose the jitter, and to tell roughly which rows are near.
    """
    with suppress(UnsupportedKernelError):
        return flatten(kernel, X.shape[1])
    variance = float(require_finite(kernel.diag(X)).max())
    noise = float(require_finite(np.array(noise_of(kernel, X)[0])))
    stand_in = sk.ConstantKernel(max(variance - noise, 0.0)) + sk.WhiteKernel(noise)
    return flatten(stand_in, X.shape[1])
