"""An approximate inverse of ``K + D = U U^T + T``, from landmarks and neighbours together.

``G`` is the block inverse Cholesky factor of ``T``, each block conditioned on near earlier rows.
With ``V = G U`` and ``M = I + V^T V``, Woodbury's identity gives ``G^T (I - V M^-1 V^T) G``.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.geometry.ordering import BLOCK_ROWS, NEIGHBOURS, ordered_blocks
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.patches import patches
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.runtime import memory
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.runtime.slicing import spans
from nugpr_numba.teams.team import LocalTeam, Team

_ROWS_A_TASK = 8192
# Rows in a block, and its neighbours. Wide blocks cost twice as much, and nearly halve the
# iterations in many dimensions, which pays once an iteration is dear.
_NARROW, _WIDE = (BLOCK_ROWS, NEIGHBOURS), (128, 256)
_WIDE_ROWS = 20_000
_QUIET = (1e-6, 1e-8)  # Noise as a share of the signal. Under each, `solve` takes one more pass.


@dataclass(frozen=True, eq=False)
class Preconditioner:
    backend: Backend
    system: KernelSystem
    landmarks: Landmarks
    root: Array  # M^-1 = root^T root
    y_coefficients: Array  # As `solve` gives them
    index: Array  # With the factors, G. Both are None unless they were asked for.
    factors: Array

    def _remainder_solve(self, vectors: Array) -> Array:
        whitened = self.backend.gathered_product(self.factors, self.index, vectors)
        return self.backend.scattered_product(self.factors, self.index, whitened, len(vectors))

    def solve(self, vectors: Array) -> tuple[Array, Array]:
        """Also returns ``M^-1 V^T G vectors``: the coefficients of the features in them."""
        backend, system, landmarks = self.backend, self.system, self.landmarks
        solved, coefficients = self._remainder_solve(vectors), 0.0
        # With next to no noise, the two terms cancel to round-off and the result is indefinite.
        # More passes mend that: at the true coefficients, U^T solved is equal to them.
        for _ in range(1 + sum(system.least_noise < share * system.signal for share in _QUIET)):
            gap = landmarks.project(backend, system, solved) - coefficients
            step = backend.matmul(self.root.T, backend.matmul(self.root, gap))
            solved = solved - self._remainder_solve(landmarks.expand(backend, system, step))
            coefficients = coefficients + step
        return solved, coefficients

    def __call__(self, vectors: Array) -> Array:
        return self.solve(vectors)[0]


def _factorise_blocks(
    team: LocalTeam,
    system: KernelSystem,
    landmarks: Landmarks,
    tail: int,
    keep: bool,
    index: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Some blocks' shares of ``V^T V`` and ``V^T G y``, and their rows of ``G`` if kept."""
    backend, gram, projected, kept = team.backend, 0.0, 0.0, []
    y = system.y(backend)
    for patch in patches(backend, system, landmarks, index):
        factors = patch.factors(tail)
        V = backend.gathered_product(factors, patch.index, patch.features).reshape(
            -1, landmarks.rank
        )
        whitened = backend.gathered_product(factors, patch.index, patch.values(y))
        gram = gram + backend.matmul(V.T, V)
        projected = projected + backend.matmul(V.T, whitened.reshape(len(V), -1))
        if keep:
            kept.append(backend.to_host(factors))
    return backend.to_host(gram), backend.to_host(projected), np.concatenate(kept) if keep else None


def build_preconditioner(
    team: Team,
    system: KernelSystem,
    landmarks: Landmarks,
    seed: int,
    keep: bool,
    progress: Progress,
) -> Preconditioner:
    """Without ``keep``, ``G`` is streamed and dropped, and the result cannot be applied."""
    backend = team.backend
    tail, neighbours = _WIDE if keep and len(system) >= _WIDE_ROWS else _NARROW
    index = ordered_blocks(system.search.places, seed, team.threads, None, tail, neighbours)
    shape = (len(index) * keep, tail, index.shape[1])
    purpose = f"The preconditioner of {len(system):,} rows"
    memory.require(8.0 * np.prod(shape), purpose, "Use posterior='local'.", backend.free_bytes)
    factors, tasks = backend.xp.empty(shape), spans(len(index), _ROWS_A_TASK // tail)

    M, projected = np.eye(landmarks.rank), np.zeros((landmarks.rank, system.data.y.shape[1]))
    shares = team.map(
        _factorise_blocks, (system, landmarks, tail, keep), (index[task] for task in tasks)
    )
    with backend.annotate("precondition"):
        for task, (gram, projection, rows) in zip(tasks, shares, strict=True):
            M, projected = M + gram, projected + projection
            if keep:
                factors[task] = backend.to_device(rows)
            progress.step("conditioning", len(tasks))
    root = backend.inverse_cholesky(backend.to_device(M))
    coefficients = backend.matmul(root.T, backend.matmul(root, backend.to_device(projected)))
    G = (backend.to_device(index), factors) if keep else (None, None)
    return Preconditioner(backend, system, landmarks, root, coefficients, *G)
