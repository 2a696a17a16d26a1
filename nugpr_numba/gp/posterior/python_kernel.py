"""The exact posterior under a kernel that is called as it is. All of it runs on the host."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils import memory
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.errors import JitterWarning, NotPositiveDefiniteError, warn
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.python import noise_of, require_finite
from nugpr_numba.gp.linalg.precision import JITTER_LADDER, NOISE_FLOOR, top_up
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.interface import Refinement
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalExecutor

_CHUNK_ENTRIES = 2**21
_STEP = 1e-5  # The step of a finite difference, as a fraction of the column's spread


@dataclass(frozen=True, eq=False)
class PythonKernelPosterior:
    alpha: np.ndarray
    factor: np.ndarray  # Lower triangular, with factor (K + D) factor^T = I
    kernel: Kernel
    noise_variance: float  # The kernel's own, which the variance of the function leaves out

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        return min(_CHUNK_ENTRIES // len(system) + 1, 16384)

    def _between(self, system: KernelSystem, X: np.ndarray) -> np.ndarray:
        return require_finite(self.kernel(X, system.data.X))

    def moments(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        between = self._between(system, X)
        if not with_variance:
            return (between @ self.alpha,)
        explained = np.square(between @ self.factor.T).sum(axis=1)
        prior = require_finite(self.kernel.diag(X)) - self.noise_variance
        return between @ self.alpha, np.maximum(prior - explained, 0.0)

    def gradients(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Take central differences, since a scikit-learn kernel has no gradient in X."""
        extent = system.data.extent
        steps = _STEP * np.where(extent.varies, extent.inner_spread, 1.0)
        grad_mean, grad_variance = np.empty((*X.shape, self.alpha.shape[1])), np.empty(X.shape)
        for column, step in enumerate(steps):
            high, low = X.copy(), X.copy()
            half = np.maximum(step, 4 * np.spacing(np.abs(X[:, column])))
            high[:, column] += half
            low[:, column] -= half
            width = high[:, column] - low[:, column]
            above, below = (self.moments(executor, system, with_variance, at) for at in (high, low))
            grad_mean[:, column] = (above[0] - below[0]) / width[:, None]
            if with_variance:
                grad_variance[:, column] = (above[1] - below[1]) / width
        if not with_variance:
            return (grad_mean,)
        return grad_mean, self.moments(executor, system, True, X)[1], grad_variance

    def leave_one_out(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        variance = 1.0 / np.square(self.factor[:, rows]).sum(axis=0)
        return self.alpha[rows] * variance[:, None], variance

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        purpose, remedy = f"The covariance of {len(X):,} rows", "Use return_std, or fewer rows."
        memory.require(32.0 * len(X) * (len(X) + len(system)), purpose, remedy)
        whitened = self._between(system, X) @ self.factor.T
        matrix = require_finite(self.kernel(X)) - whitened @ whitened.T
        matrix[np.diag_indices(len(X))] -= self.noise_variance
        return matrix


def solve_python_kernel(data: ScaledData, kernel: Kernel, outline: FlatKernel) -> Solution:
    """Solve by a dense factor. ``outline`` stands in for the kernel in the system."""
    purpose = f"A called kernel's covariance of {len(data):,} rows"
    memory.require(40.0 * len(data) ** 2, purpose, "Use fewer rows, or a compiled kernel.")
    matrix = np.array(require_finite(kernel(data.X)), np.float64)
    noise = noise_of(kernel, data.X)[0]
    variances, signal = matrix.diagonal() - noise, data.signal(outline)
    least = outline.noise_variance + float(data.known_noise.min())
    for fraction in (NOISE_FLOOR, *JITTER_LADDER):
        system = KernelSystem(data, outline, top_up(least, fraction * signal))
        np.fill_diagonal(matrix, variances + system.diagonal)
        try:
            lower = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        if fraction > 100 * NOISE_FLOOR:
            warn(
                JitterWarning,
                f"The covariance could only be factorised with jitter of {fraction:g} times the "
                "signal variance, which acts as noise. Check that the kernel is positive definite.",
            )
        factor = np.ascontiguousarray(solve_triangular(lower, np.eye(len(data)), lower=True))
        alpha = np.ascontiguousarray(cho_solve((lower, True), data.y))
        return Solution(
            system, PythonKernelPosterior(alpha, factor, kernel, noise), Refinement("dense")
        )
    raise NotPositiveDefiniteError.beyond_jitter(JITTER_LADDER[-1])
