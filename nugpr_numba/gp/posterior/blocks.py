"""One task's shard of the preconditioner: some Vecchia blocks, factorised under ``T``.

See `preconditioner` for ``G``, ``V`` and ``M``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.posterior.conditioning import conditioning_sets
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalExecutor


class VecchiaBlocks(NamedTuple):
    """Some Vecchia blocks, and the arrays for their rows of ``G`` and ``V`` if those are kept."""

    rows: np.ndarray  # From `vecchia_blocks`
    G: Array = None
    V: Array = None

    def cut(self, some: slice) -> "VecchiaBlocks":
        return VecchiaBlocks(
            self.rows[some], *(None if each is None else each[some] for each in self[1:])
        )


def factorise_blocks(
    executor: LocalExecutor,
    system: KernelSystem,
    inducing: InducingPoints,
    tail: int,
    dtype: Any,
    blocks: VecchiaBlocks,
) -> list[Array]:
    """Return these blocks' terms of ``V^T V`` and ``V^T G y``.

    ``G`` is in ``dtype``. The features are too, unless ``G`` is kept for solves with the true ones.
    """
    backend, exact_dtype = executor.backend, dtype if blocks.G is None else np.float64
    gram = backend.xp.zeros((inducing.rank, inducing.rank))
    y, projected = system.y(backend), backend.xp.zeros((inducing.rank, system.data.y.shape[1]))
    for batch in conditioning_sets(backend, system, inducing, blocks.rows, dtype=exact_dtype):
        own, features = blocks.cut(batch.sets), batch.features.astype(dtype, copy=False)
        factors = replace(batch, features=features).factors(tail, own.G)
        V = backend.gathered_product(factors, batch.index, features)
        if own.V is not None:
            own.V[...] = V
            V = own.V  # It is in float64 already, which saves a copy.
        V = V.astype(exact_dtype, copy=False).reshape(-1, inducing.rank)
        whitened = backend.gathered_product(factors, batch.index, batch.values(y))
        gram += backend.matmul(V.T, V)
        projected += backend.matmul(V.T, whitened.reshape(len(V), -1).astype(V.dtype, copy=False))
    return [gram, projected]
