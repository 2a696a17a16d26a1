"""What each kind of posterior answers, for one chunk of rows.

Everything here is host data, in the kernel's units. A variance is that of the function, and is the
same for every output. A posterior holds no training rows: each call gives it the system.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.teams.team import LocalTeam


@dataclass(frozen=True)
class Refinement:
    """How the training rows were solved for."""

    method: str  # "dense", "local", "refined" or "exact"
    iterations: int = 0
    residual: float = 0.0  # Its preconditioned norm, over that of y. One without refinement.
    kernel_evaluations: float = 0.0
    seconds: float = 0.0


class Posterior(Protocol):
    @property
    def alpha(self) -> np.ndarray:
        """The weight of each training row, (rows, outputs), as far as it was solved for."""

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        """How many rows a chunk should hold."""

    def moments(
        self, team: LocalTeam, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The mean, (rows, outputs); then the variance, (rows,), if asked for."""

    def slopes(
        self, team: LocalTeam, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The mean's gradient, (rows, columns, outputs); then the variance and its gradient."""

    def leave_one_out(
        self, team: LocalTeam, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each training row's y less its prediction from the rest, and the variance of that."""

    def covariance(self, team: LocalTeam, system: KernelSystem, X: np.ndarray) -> np.ndarray:
        """Of all of X at once. Symmetric up to round-off."""
