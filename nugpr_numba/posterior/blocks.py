"""One task's share of the preconditioner: some ordered blocks, factorised under ``T``.

See `preconditioner` for ``G``, ``V`` and ``M``.
"""

from dataclasses import replace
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
    kept: int,
    dtype: Any,
    index: np.ndarray,
) -> list[Array]:
    """Return some blocks' shares of ``V^T V`` and ``V^T G y``, then ``kept`` of ``G`` and ``V``.

    ``G`` is in ``dtype``. The features are too, unless ``G`` is kept for solves with the true ones.
    """
    backend = team.backend
    rows: list[Array] = []
    gram = backend.xp.zeros((landmarks.rank, landmarks.rank))
    y, projected = system.y(backend), backend.xp.zeros((landmarks.rank, system.data.y.shape[1]))
    for patch in patches(backend, system, landmarks, index, dtype=np.float64 if kept else dtype):
        features = patch.features.astype(dtype, copy=False)
        factors = replace(patch, features=features).factors(tail)
        V = backend.gathered_product(factors, patch.index, features)
        V = V.astype(patch.features.dtype, copy=False)
        rows += (factors, V)[:kept]
        V = V.reshape(-1, landmarks.rank)
        whitened = backend.gathered_product(factors, patch.index, patch.values(y))
        gram += backend.matmul(V.T, V)
        projected += backend.matmul(V.T, whitened.reshape(len(V), -1).astype(V.dtype, copy=False))
    return [gram, projected, *rows]
