"""Python kernels: those that no backend can compile, such as a user's subclass."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process import kernels as sk

from nugpr_numba._utils import memory
from nugpr_numba.backends.formulas import DOT_PRODUCT
from nugpr_numba.backends.python_kernel import PythonKernel, require_finite
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.kernels.parameters import Parametrisation, parametrise

_SAMPLED_ROWS = 16
_STEP = 1e-5  # The step of a finite difference, as a fraction of the column's spread


def why_uncompiled(kernel: sk.Kernel | str, columns: int) -> str:
    """Say what keeps this kernel from being compiled. The text is empty if nothing does."""
    try:
        if not isinstance(kernel, str):
            parametrise(kernel, columns)
    except UnsupportedKernelError as error:
        return str(error)
    return ""


def noise_of(
    kernel: sk.Kernel, X: np.ndarray, with_gradient: bool = False
) -> tuple[float, np.ndarray]:
    """Return the kernel's noise variance, and its gradient in ``theta`` if that is asked for.

    Noise is what a row has in common with itself and not with a copy of itself. If that differs
    from row to row, the least of a few rows is taken.
    """
    some = np.arange(0, len(X), len(X) // _SAMPLED_ROWS + 1)
    doubled, own = X[np.tile(some, 2)], np.arange(len(some))
    if with_gradient:
        matrix, gradients = kernel(doubled, eval_gradient=True)
    else:
        matrix, gradients = kernel(doubled), np.empty((len(doubled), len(doubled), 0))
    require_finite(matrix)
    row = int(np.argmin(matrix[own, own] - matrix[own, own + len(some)]))
    copy = row + len(some)
    noise = max(float(matrix[row, row] - matrix[row, copy]), 0.0)
    return noise, gradients[row, row] - gradients[row, copy]


def require_room(rows: int, hyperparameters: int) -> None:
    """A kernel returns a matrix for each hyperparameter, and a sum or product copies them."""
    needed = 8.0 * rows**2 * (5 + 3 * hyperparameters)
    purpose = f"A Python kernel on {rows:,} rows"
    memory.require(needed, purpose, "Use fewer rows, or a kernel that can be compiled.")


@dataclass(frozen=True, eq=False)
class PythonParametrisation(Parametrisation):
    """A Python kernel at any ``theta``, on the training rows ``X``."""

    X: np.ndarray
    steps: np.ndarray
    with_gradient: bool = True

    def kernel_at(self, theta: np.ndarray) -> sk.Kernel:
        return self.kernel.clone_with_theta(theta)

    def without_gradient(self) -> "PythonParametrisation":
        return replace(self, with_gradient=False)

    def _wrapped(self, source: sk.Kernel, with_gradient: bool) -> PythonKernel:
        noise, grad_noise = noise_of(source, self.X, with_gradient)
        # As a dot product with unit weights, it is handed each row as it is.
        return PythonKernel(
            families=np.array([DOT_PRODUCT]),
            ends_term=np.ones(1, bool),
            weights=np.ones((1, self.X.shape[1])),
            shapes=np.zeros(1),
            scales=np.ones(1),
            noise_variance=noise,
            source=source,
            white_noise=noise,
            grad_white_noise=grad_noise,
            peak=self.X[require_finite(source.diag(self.X)).argmax()],
            steps=self.steps,
        )

    def flat(self, theta: np.ndarray) -> PythonKernel:
        if np.array_equal(theta, self.start):  # A kernel that cannot be cloned can still be used.
            return self._wrapped(self.kernel, self.with_gradient and len(theta) > 0)
        return self._wrapped(self.kernel_at(theta), self.with_gradient)

    def gradient(
        self, theta: np.ndarray, gradients: np.ndarray, noise_gradient: float
    ) -> np.ndarray:
        if not len(gradients):
            return np.zeros(len(theta))
        grad_noise = noise_of(self.kernel_at(theta), self.X, with_gradient=True)[1]
        return gradients + noise_gradient * grad_noise


def parametrise_any(
    kernel: sk.Kernel, X: np.ndarray, spreads: np.ndarray, with_gradient: bool = False
) -> Parametrisation:
    """Parametrise a kernel of either kind. A Python kernel's gradient is dear, or missing."""
    try:
        return parametrise(kernel, X.shape[1])
    except UnsupportedKernelError:
        free = [each for each in kernel.hyperparameters if not each.fixed]
    names = tuple(each.name for each in free for _ in range(each.n_elements))
    with np.errstate(divide="ignore"):  # A lower bound of zero has a log of minus infinity.
        theta, bounds = kernel.theta, np.reshape(kernel.bounds, (-1, 2))
    is_lengthscale = np.zeros(len(theta), bool)
    require_room(len(X), len(theta) * with_gradient)
    return PythonParametrisation(
        kernel, theta, bounds, names, is_lengthscale, X, _STEP * spreads, with_gradient
    )
