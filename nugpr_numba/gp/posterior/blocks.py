"""One task's share of the preconditioner: some ordered blocks, factorised under ``T``.

See `preconditioner` for ``G``, ``V`` and ``M``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.posterior.conditioning import patches
from nugpr_numba.gp.posterior.inducing_points import Landmarks
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalTeam


class OrderedBlocks(NamedTuple):
    """Some ordered blocks, and the arrays for their rows of ``G`` and ``V`` if those are kept."""

    rows: np.ndarray  # From `ordered_blocks`
    G: Array = None
    V: Array = None

    def cut(self, some: slice) -> "OrderedBlocks":
        return OrderedBlocks(
            self.rows[some], *(None if each is None else each[some] for each in self[1:])
        )


def factorise_blocks(
    team: LocalTeam,
    system: KernelSystem,
    landmarks: Landmarks,
    tail: int,
    dtype: Any,
    blocks: OrderedBlocks,
) -> list[Array]:
    """Return these blocks' terms of ``V^T V`` and ``V^T G y``.

    ``G`` is in ``dtype``. The features are too, unless ``G`` is kept for solves with the true ones.
    """
    backend, exact_dtype = team.backend, dtype if blocks.G is None else np.float64
    gram = backend.xp.zeros((landmarks.rank, landmarks.rank))
    y, projected = system.y(backend), backend.xp.zeros((landmarks.rank, system.data.y.shape[1]))
    for patch in patches(backend, system, landmarks, blocks.rows, dtype=exact_dtype):
        own, features = blocks.cut(patch.sets), patch.features.astype(dtype, copy=False)
        factors = replace(patch, features=features).factors(tail, own.G)
        V = backend.gathered_product(factors, patch.index, features)
        if own.V is not None:
            own.V[...] = V
            V = own.V  # It is in float64 already, which saves a copy.
        V = V.astype(exact_dtype, copy=False).reshape(-1, landmarks.rank)
        whitened = backend.gathered_product(factors, patch.index, patch.values(y))
        gram += backend.matmul(V.T, V)
        projected += backend.matmul(V.T, whitened.reshape(len(V), -1).astype(V.dtype, copy=False))
    return [gram, projected]
