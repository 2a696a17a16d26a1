"""What each kind of posterior answers, for one chunk of rows.

Everything here is host data, in the kernel's units. A variance is that of the function, and is the
same for every output. A posterior holds no training rows: each call gives it the system.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalExecutor


@dataclass(frozen=True)
class Refinement:
    """How the training rows were solved for."""

    method: str  # "dense", "local", "refined" or "exact"
    iterations: int = 0
    residual: float = 0.0  # The preconditioned norm, relative to y's. It is 1 without refinement.
    kernel_evaluations: float = 0.0
    seconds: float = 0.0


class Posterior(Protocol):
    @property
    def alpha(self) -> np.ndarray:
        """The weight of each training row, (rows, outputs), as far as it was solved for."""

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        """Return how many rows a chunk should hold."""

    def moments(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the mean, (rows, outputs), and then the variance, (rows,), if it is asked for."""

    def gradients(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the mean's gradient, (rows, columns, outputs).

        If the variance is asked for, that and its gradient, (rows, columns), come next.
        """

    def leave_one_out(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's y less its prediction from the rest, and that error's variance."""

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        """Return the covariance of all of X at once. It is symmetric up to round-off."""
