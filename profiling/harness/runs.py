"""The problems and runs that the benchmarks measure.

This module imports only NumPy, so that a peer's process never loads our library.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The figures of one run, as they stand in results.json. "status" is one of the three below.
Result = dict[str, Any]
FINISHED, STOPPED, FAILED = "finished", "stopped", "failed"

PEERS = ("gpboost", "gpboost-sample", "gpytorch", "lightgbm", "muygpys", "sgpr", "sklearn")


@dataclass(frozen=True, eq=False)
class Problem:
    """The arrays that every contestant is given."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    clusters: np.ndarray | None = None
    representatives: np.ndarray | str | None = None
    y_unit: float = 1.0  # One unit of y, in the units that the scores are given in.

    def thinned(self, most_rows: int) -> "Problem":
        """Keep at most ``most_rows`` training rows, evenly spread so that no cluster is lost."""
        train, test = _evenly(len(self.X), most_rows), _evenly(len(self.X_test), most_rows // 4)
        clusters = None if self.clusters is None else self.clusters[train]
        arrays = self.X[train], self.y[train], self.X_test[test], self.y_test[test]
        return Problem(*arrays, clusters, self.representatives, self.y_unit)


@dataclass(frozen=True)
class Run:
    """One contestant on one problem, or one probe, which needs no data."""

    problem: str
    label: str
    entry: str  # A key of `contestants.CONTESTANTS` or of `probes.PROBES`.
    settings: dict[str, Any] = field(default_factory=dict)
    family_of: "Run | None" = None  # Take the kernel family that this earlier run chose.
    repeats: int = 1  # A short run is measured several times, and the median time is kept.

    @property
    def key(self) -> str:
        return f"{self.problem}: {self.label}"

    @property
    def stem(self) -> str:
        """The key as a file name."""
        return re.sub(r"[^a-z0-9]+", "-", self.key.lower()).strip("-")


def algorithm1_and_gpytorch(problem: str, epochs: int) -> tuple[Run, Run]:
    """Return the two runs that the paper compares.

    `profiling.benchmark` and `profiling.paper` both get them here, so they can share results.
    """
    return (
        Run(problem, f"Algorithm 1, {epochs} epochs", "algorithm1", {"epochs": epochs}),
        Run(problem, f"GPyTorch exact, {epochs} epochs", "gpytorch", {"epochs": epochs}),
    )


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)
