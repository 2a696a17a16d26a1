"""The ordered blocks of the preconditioner, in one share for each worker of a team.

A worker factorises its own share and keeps the result, so only vectors travel. See `preconditioner`
for ``G``, ``V`` and ``M``. Here ``R`` is one share's term of ``G^T G``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.posterior.blocks import factorise_blocks
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.patches import renumber
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.runtime import memory
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.runtime.slicing import spans
from nugpr_numba.teams.caching import Remembers
from nugpr_numba.teams.team import LocalTeam, Team

# A task takes this many rows for each 64 MB that the backend gives a chunk of work.
_ROWS_A_TASK, _TASK_BYTES = 8192, 64 << 20


def _factorise_for_cluster(team: LocalTeam, *arguments: Any) -> list[np.ndarray]:
    return team.backend.fetch(*factorise_blocks(team, *arguments))


def sum_blocks(
    team: Team,
    system: KernelSystem,
    landmarks: Landmarks,
    index: np.ndarray,
    tail: int,
    dtype: Any,
    progress: Progress,
    factors: Array = None,
) -> list[Array]:
    """Return these blocks' terms of ``V^T V`` and ``V^T G y``.

    Their rows of ``G`` are written to ``factors`` if that is given, and are otherwise dropped.
    """
    backend, is_here = team.backend, isinstance(team, LocalTeam)
    # A cluster's tasks stay small, so that there are enough of them for all of its workers.
    growth = max(backend.chunk_bytes() // _TASK_BYTES, 1) if is_here else 1
    tasks = [index[some] for some in spans(len(index), growth * _ROWS_A_TASK // tail)]
    shared = (system, landmarks, tail, factors is not None, dtype)
    gram, projected, filled = 0.0, 0.0, 0
    for result in team.map(factorise_blocks if is_here else _factorise_for_cluster, shared, tasks):
        own_gram, own_projected, *kept = result if is_here else map(backend.to_device, result)
        gram, projected = gram + own_gram, projected + own_projected
        for rows in kept:
            factors[filled : filled + len(rows)] = rows
            filled += len(rows)
        progress.step("conditioning", len(tasks))
    return [gram, projected]


@dataclass(frozen=True, eq=False)
class _Factors:
    """What a worker keeps of a share, on its device. Vectors are over the rows that it uses."""

    index: Array
    factors: Array
    points: Array  # These stand for the features, which would take up to 2 kB more for each row.
    sums: list[Array]

    def remainder_solve(self, backend: Backend, vectors: Array) -> Array:
        whitened = backend.gathered_product(self.factors, self.index, vectors)
        return backend.scattered_product(self.factors, self.index, whitened, len(vectors))


@dataclass(frozen=True, eq=False)
class Share(Remembers):
    """Says which blocks are meant. Whoever first needs their factors makes and remembers them.

    So a share that dies with its worker is simply made again by the next worker that gets it.
    """

    index: np.ndarray
    tail: int

    def numbered(self, backend: Backend, system: KernelSystem) -> tuple[Any, np.ndarray]:
        """Return what picks out the rows that the share uses, and the index into just those."""
        rows, index = renumber(self.index, len(system))
        return slice(None) if len(rows) == len(system) else backend.to_device(rows, np.int32), index

    def factors(
        self,
        team: LocalTeam,
        system: KernelSystem,
        landmarks: Landmarks,
        progress: Progress | None = None,
    ) -> _Factors:
        backend = team.backend

        def make() -> _Factors:
            shape = (len(self.index), self.tail, self.index.shape[1])
            purpose, remedy = (
                f"The preconditioner of {len(system):,} rows",
                "Use posterior='local'.",
            )
            memory.require(8.0 * np.prod(shape), purpose, remedy, backend.free_bytes)
            rows, index = self.numbered(backend, system)
            factors, blocks = backend.xp.empty(shape), (self.index, self.tail, np.float64)
            sums = sum_blocks(team, system, landmarks, *blocks, progress or Progress(), factors)
            return _Factors(backend.to_device(index), factors, system.points(backend)[rows], sums)

        return self.remember_on(backend, "factors", make)


def factorise_share(
    team: LocalTeam,
    system: KernelSystem,
    landmarks: Landmarks,
    progress: Progress | None,
    share: Share,
) -> list[Array]:
    """Return the share's terms of ``V^T V`` and ``V^T G y``."""
    return share.factors(team, system, landmarks, progress).sums


def solve_vectors(
    team: LocalTeam, system: KernelSystem, landmarks: Landmarks, share: Share, vectors: Array
) -> list[Array]:
    """Return ``R vectors`` and ``U^T R vectors``."""
    own = share.factors(team, system, landmarks)
    solved = own.remainder_solve(team.backend, vectors)
    return [solved, landmarks.project(team.backend, system, own.points, solved)]


def solve_features(
    team: LocalTeam, system: KernelSystem, landmarks: Landmarks, share: Share, coefficients: Array
) -> list[Array]:
    """Return ``R U coefficients``."""
    own = share.factors(team, system, landmarks)
    expanded = landmarks.expand(team.backend, system, own.points, coefficients)
    return [own.remainder_solve(team.backend, expanded)]
