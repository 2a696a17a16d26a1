"""What a kernel object says before there are any training rows."""

from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba._utils import memory
from nugpr_numba.backends import Size
from nugpr_numba.backends.python_kernel import require_finite
from nugpr_numba.gp.kernels.python import noise_of
from nugpr_numba.gp.posterior.sampling import from_matrix
from nugpr_numba.parallel.executors import Executor


@dataclass(frozen=True, eq=False)
class Prior:
    """It answers in the shapes that a `Model` does, and with a mean of zero."""

    kernel: Kernel
    outputs: int

    def size(self, queries: int, is_joint: bool = False) -> Size:
        """The kernel object is called as it is, which leaves a backend nothing to do."""
        return Size(rows=0, columns=0, pairs=0)

    def _for_each_output(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(require_finite(values)[..., None], self.outputs, axis=-1)

    def _left_out(self, X: np.ndarray, include_noise: bool) -> float:
        return 0.0 if include_noise else noise_of(self.kernel, X)[0]

    def _matrix(self, X: np.ndarray, include_noise: bool) -> np.ndarray:
        needed, purpose = 8.0 * len(X) ** 2 * (3 + self.outputs), f"The prior of {len(X):,} rows"
        memory.require(needed, purpose, "Ask for fewer rows, or for return_std.")
        matrix = np.array(self.kernel(X), np.float64)
        matrix[np.diag_indices(len(X))] -= self._left_out(X, include_noise)
        return require_finite(matrix)

    def moments(
        self, executor: Executor, X: np.ndarray, with_std: bool, include_noise: bool
    ) -> list[np.ndarray]:
        mean = np.zeros((len(X), self.outputs))
        if not with_std:
            return [mean]
        variance = self.kernel.diag(X) - self._left_out(X, include_noise)
        return [mean, self._for_each_output(np.sqrt(np.maximum(variance, 0.0)))]

    def covariance(self, executor: Executor, X: np.ndarray, include_noise: bool) -> np.ndarray:
        return self._for_each_output(self._matrix(X, include_noise))

    def samples(
        self, executor: Executor, X: np.ndarray, count: int, seed: int, include_noise: bool
    ) -> np.ndarray:
        matrix, rng = self._matrix(X, include_noise), np.random.default_rng(seed)
        purpose, remedy = f"Drawing {count:,} samples at {len(X):,} rows", "Lower n_samples."
        memory.require(24.0 * len(X) * self.outputs * count, purpose, remedy)
        return from_matrix(matrix, self.outputs * count, rng).reshape(len(X), self.outputs, count)
