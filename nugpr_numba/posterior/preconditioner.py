"""An approximate inverse of ``K + D = U U^T + T``, from landmarks and neighbours together.

``G`` is the block inverse Cholesky factor of ``T``, each block conditioned on near earlier rows.
With ``V = G U`` and ``M = I + V^T V``, Woodbury's identity gives ``G^T (I - V M^-1 V^T) G``.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba import memory
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.conditioning import BLOCK_ROWS, conditioning_index
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.patches import patches
from nugpr_numba.posterior.system import System
from nugpr_numba.progress import Progress
from nugpr_numba.team import LocalTeam, Team, spans

_BLOCKS_A_TASK = 128


@dataclass(frozen=True, eq=False)
class Preconditioner:
    backend: Backend
    system: System
    landmarks: Landmarks
    root: Array  # M^-1 = root^T root
    y_coefficients: Array  # `coefficients` of y
    index: Array  # With the factors, G. Both are None unless they were asked for.
    factors: Array

    def _remainder_solve(self, vectors: Array) -> Array:
        whitened = self.backend.gathered_product(self.factors, self.index, vectors)
        return self.backend.scattered_product(self.factors, self.index, whitened, len(vectors))

    def coefficients(self, vectors: Array) -> Array:
        """``M^-1 V^T G vectors``: what the features explain of them."""
        projected = self.landmarks.project(
            self.backend, self.system, self._remainder_solve(vectors)
        )
        return self.backend.matmul(self.root.T, self.backend.matmul(self.root, projected))

    def __call__(self, vectors: Array) -> Array:
        explained = self.landmarks.expand(self.backend, self.system, self.coefficients(vectors))
        return self._remainder_solve(vectors - explained)


def _factorise_blocks(
    team: LocalTeam, system: System, landmarks: Landmarks, keep: bool, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Some blocks' shares of ``V^T V`` and ``V^T G y``, and their rows of ``G`` if kept."""
    backend, gram, projected, kept = team.backend, 0.0, 0.0, []
    y = system.y(backend)
    for patch in patches(backend, system, landmarks, index):
        factors = patch.factors(BLOCK_ROWS)
        V = backend.gathered_product(factors, patch.index, patch.features).reshape(
            -1, landmarks.rank
        )
        whitened = backend.gathered_product(factors, patch.index, patch.values(y))
        gram = gram + backend.matmul(V.T, V)
        projected = projected + backend.matmul(V.T, whitened.reshape(len(V), -1))
        if keep:
            kept.append(backend.to_host(factors))
    return backend.to_host(gram), backend.to_host(projected), np.concatenate(kept) if keep else None


def precondition(
    team: Team, system: System, landmarks: Landmarks, seed: int, keep: bool, progress: Progress
) -> Preconditioner:
    """Without ``keep``, ``G`` is streamed and dropped, and the result cannot be applied."""
    backend = team.backend
    index = conditioning_index(system.search.places, seed, team.threads)
    shape = (len(index) * keep, BLOCK_ROWS, index.shape[1])
    purpose = f"The preconditioner of {len(system):,} rows"
    memory.require(8.0 * np.prod(shape), purpose, "Use posterior='local'.", backend.free_bytes)
    factors, tasks = backend.xp.empty(shape), spans(len(index), _BLOCKS_A_TASK)

    M, projected = np.eye(landmarks.rank), np.zeros((landmarks.rank, system.data.y.shape[1]))
    shares = team.map(_factorise_blocks, (system, landmarks, keep), (index[task] for task in tasks))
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
