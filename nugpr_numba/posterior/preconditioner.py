"""An approximate inverse of ``K + D = U U^T + T``, from landmarks and neighbours together.

``G`` is the block inverse Cholesky factor of ``T``, each block conditioned on near earlier rows.
With ``V = G U`` and ``M = I + V^T V``, Woodbury's identity gives ``G^T (I - V M^-1 V^T) G``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.geometry.ordering import BLOCK_ROWS, NEIGHBOURS, ordered_blocks
from nugpr_numba.posterior.blocks import factorise_blocks
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.runtime import memory
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.runtime.slicing import spans
from nugpr_numba.teams.team import LocalTeam, Team

# A task takes this many rows for each 64 MB that the backend gives a chunk of work.
_ROWS_A_TASK, _TASK_BYTES = 8192, 64 << 20
# Each pair holds the rows in a block and its neighbours. Wide blocks cost twice as much. In many
# dimensions they nearly halve the iterations, which pays once an iteration is dear.
_NARROW, _WIDE = (BLOCK_ROWS, NEIGHBOURS), (128, 256)
_WIDE_ROWS = 20_000
# `solve` takes one more pass for each of these shares of the signal that the noise is below.
_QUIET = (1e-6, 1e-8)


@dataclass(frozen=True, eq=False)
class Preconditioner:
    backend: Backend
    system: KernelSystem
    landmarks: Landmarks
    root: Array  # M^-1 = root^T root
    y_coefficients: Array  # These are the coefficients that `solve` would give for y.
    # The index and the factors make up G. Both are None unless G was to be kept.
    index: Array
    factors: Array

    def _remainder_solve(self, vectors: Array) -> Array:
        whitened = self.backend.gathered_product(self.factors, self.index, vectors)
        return self.backend.scattered_product(self.factors, self.index, whitened, len(vectors))

    def solve(self, vectors: Array) -> tuple[Array, Array]:
        """Also returns ``M^-1 V^T G vectors``: the coefficients of the features in them."""
        backend, system, landmarks = self.backend, self.system, self.landmarks

        def refit(solved: Array, gap: Array) -> tuple[Array, Array]:
            step = backend.matmul(self.root.T, backend.matmul(self.root, gap))
            return solved - self._remainder_solve(landmarks.expand(backend, system, step)), step

        solved = self._remainder_solve(vectors)
        solved, coefficients = refit(solved, landmarks.project(backend, system, solved))
        # With next to no noise, the two terms cancel to round-off and the result is indefinite.
        # More passes mend that: at the true coefficients, U^T solved is equal to them.
        for _ in range(sum(system.least_noise < share * system.signal for share in _QUIET)):
            solved, step = refit(solved, landmarks.project(backend, system, solved) - coefficients)
            coefficients = coefficients + step
        return solved, coefficients

    def __call__(self, vectors: Array) -> Array:
        return self.solve(vectors)[0]


def _factorise_for_cluster(team: LocalTeam, *arguments: Any) -> list[np.ndarray]:
    return team.backend.fetch(*factorise_blocks(team, *arguments))


def _shares(team: Team, shared: tuple[Any, ...], tasks: list[np.ndarray]) -> Iterator[list[Array]]:
    """Run `factorise_blocks` on each task. Only a cluster's results pass through the host."""
    if isinstance(team, LocalTeam):
        return team.map(factorise_blocks, shared, tasks)
    results = team.map(_factorise_for_cluster, shared, tasks)
    return ([team.backend.to_device(array) for array in result] for result in results)


def build_preconditioner(
    team: Team,
    system: KernelSystem,
    landmarks: Landmarks,
    seed: int,
    keep: bool,
    progress: Progress,
    dtype: Any = np.float64,
) -> Preconditioner:
    """Without ``keep``, ``G`` is streamed and dropped, and the result cannot be applied.

    Only then may ``dtype`` be float32, because applying it needs ``M`` to match ``G`` exactly.
    """
    backend, xp = team.backend, team.backend.xp
    tail, neighbours = _WIDE if keep and len(system) >= _WIDE_ROWS else _NARROW
    index = ordered_blocks(system.search.places, seed, team.threads, None, tail, neighbours)
    shape = (len(index) * keep, tail, index.shape[1])
    purpose = f"The preconditioner of {len(system):,} rows"
    memory.require(8.0 * np.prod(shape), purpose, "Use posterior='local'.", backend.free_bytes)
    factors, filled = xp.empty(shape), 0

    # A cluster's tasks stay small, so that there are enough of them for all of its workers.
    growth = max(backend.chunk_bytes() // _TASK_BYTES, 1) if isinstance(team, LocalTeam) else 1
    tasks = [index[some] for some in spans(len(index), growth * _ROWS_A_TASK // tail)]
    M, projected = xp.eye(landmarks.rank), xp.zeros((landmarks.rank, system.data.y.shape[1]))
    with backend.annotate("precondition"):
        for gram, projection, *kept in _shares(team, (system, landmarks, tail, keep, dtype), tasks):
            M, projected = M + gram, projected + projection
            for rows in kept:
                factors[filled : filled + len(rows)] = rows
                filled += len(rows)
            progress.step("conditioning", len(tasks))
        root = backend.inverse_cholesky(M)
        coefficients = backend.matmul(root.T, backend.matmul(root, projected))
    G = (backend.to_device(index), factors) if keep else (None, None)
    return Preconditioner(backend, system, landmarks, root, coefficients, *G)
