"""One task's share of the preconditioner: some ordered blocks, factorised under ``T``.

See `preconditioner` for ``G``, ``V`` and ``M``.
"""

from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.patches import patches
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.teams.team import LocalTeam


def factorise_blocks(
    team: LocalTeam,
    system: KernelSystem,
    landmarks: Landmarks,
    tail: int,
    keep: bool,
    dtype: Any,
    index: np.ndarray,
) -> list[Array]:
    """Return some blocks' shares of ``V^T V`` and ``V^T G y``, then their rows of ``G`` if kept."""
    backend, kept = team.backend, []
    gram = backend.xp.zeros((landmarks.rank, landmarks.rank))
    y, projected = system.y(backend), backend.xp.zeros((landmarks.rank, system.data.y.shape[1]))
    for patch in patches(backend, system, landmarks, index, dtype=dtype):
        factors = patch.factors(tail)
        V = backend.gathered_product(factors, patch.index, patch.features)
        V = V.reshape(-1, landmarks.rank)
        whitened = backend.gathered_product(factors, patch.index, patch.values(y))
        gram += backend.matmul(V.T, V)
        projected += backend.matmul(V.T, whitened.reshape(len(V), -1))
        if keep:
            kept.append(factors)
    return [gram, projected, *kept]
