"""An approximate inverse of ``K + D = U U^T + T``, from inducing points and neighbours together.

``G`` is the block inverse Cholesky factor of ``T``, each block conditioned on near earlier rows.
With ``V = G U`` and ``M = I + V^T V``, Woodbury's identity gives ``G^T (I - V M^-1 V^T) G``.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba._utils.slicing import spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.shards import Shard, factorise_shard, spread_rest, whiten
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import Executor, LocalExecutor

# `solve` takes one more pass for each of these fractions of the signal that the noise is below.
_QUIET = (1e-6, 1e-8)


@dataclass(frozen=True, eq=False)
class Preconditioner:
    executor: Executor
    system: KernelSystem
    inducing: InducingPoints
    root: Array  # M^-1 = root^T root
    y_coefficients: Array  # These are the coefficients that `solve` would give for y.
    shards: list[Shard]  # The executor keeps G in these.
    rows: list[Any]  # Each picks out the training rows that one shard uses.

    @property
    def backend(self) -> Backend:
        return self.executor.backend

    def _joined(self, pieces: Iterable[Array]) -> Array:
        """Add up vectors over the rows of each shard, always in the same order."""
        first, *others = pieces
        if not others:
            return first
        total = self.backend.xp.zeros((len(self.system), first.shape[1]))
        for rows, piece in zip(self.rows, (first, *others), strict=True):
            total[rows] += piece
        return total

    def solve(self, vectors: Array) -> tuple[Array, Array]:
        """Also returns ``M^-1 V^T G vectors``: the coefficients of the features in them.

        This asks the executor twice, because every shard adds to the coefficients and then needs
        them.
        """
        backend, system, shared = self.backend, self.system, (self.system, self.inducing)

        def refit(whitened: Iterable[Array], gap: Array) -> tuple[Array, Array]:
            step = backend.matmul(self.root.T, backend.matmul(self.root, gap))
            operands = ((each, step) for each in whitened)
            results = self.executor.on_shards(spread_rest, shared, self.shards, operands)
            return self._joined(piece for (piece,) in results), step

        operands = ((vectors[rows],) for rows in self.rows)
        results = self.executor.on_shards(whiten, shared, self.shards, operands)
        whitened, projections = zip(*results, strict=True)
        solved, coefficients = refit(whitened, _sum(projections))
        # With next to no noise, the two terms cancel to round-off and the result is indefinite.
        # More passes mend that: at the true coefficients, U^T solved is equal to them.
        for _ in range(sum(system.least_noise < quiet * system.signal for quiet in _QUIET)):
            projected = self.executor.total(_project_part, shared, solved)
            change, step = refit(map(backend.xp.zeros_like, whitened), projected - coefficients)
            solved, coefficients = solved + change, coefficients + step
        return solved, coefficients

    def __call__(self, vectors: Array) -> Array:
        return self.solve(vectors)[0]

    def typical_eigenvalue(self, seed: int) -> float:
        """Of ``K + D``, as one over what the inverse magnifies a random vector by.

        It is at least the noise, and far more where no two rows are much alike.
        """
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self.system), 1))
        solved = self.backend.to_host(self(self.backend.to_device(signs)))
        return float(np.mean(solved**2) ** -0.5)


def _sum(terms: Iterable[Array]) -> Array:
    first, *others = terms
    return sum(others, first)


def _project_part(
    executor: LocalExecutor,
    system: KernelSystem,
    inducing: InducingPoints,
    vectors: Array,
    part: int,
    parts: int,
) -> Array:
    """Return the term of ``U^T vectors`` that comes from one part of the rows."""
    backend, rows = executor.backend, slice(part, None, parts)
    return inducing.project(backend, system, system.points(backend)[rows], vectors[rows])


def root_and_coefficients(backend: Backend, gram: Array, projected: Array) -> tuple[Array, Array]:
    """From ``V^T V`` and ``V^T G y``, return the root of ``M^-1``, and ``M^-1 V^T G y``."""
    root = backend.inverse_cholesky(gram + backend.xp.eye(len(gram)))
    return root, backend.matmul(root.T, backend.matmul(root, projected))


def build_preconditioner(
    executor: Executor,
    system: KernelSystem,
    inducing: InducingPoints,
    seed: int,
    progress: Progress,
    dtype: Any = np.float64,
) -> Preconditioner:
    """``G`` is made and kept in ``dtype``. Its round-off can slow CG, but not change its answer."""
    backend, tuning = executor.backend, system.tuning
    tail = tuning.preconditioner_growth * tuning.block_rows
    neighbours = tuning.preconditioner_growth * tuning.block_neighbours
    index = vecchia_blocks(system.search.coords, tail, neighbours, seed, executor.threads)
    shards = [
        Shard(index[some], tail, dtype)
        for some in spans(len(index), -(-len(index) // executor.size))
    ]
    with backend.annotate("precondition"):
        # Only this process can draw the progress bar.
        shared = (system, inducing, progress if isinstance(executor, LocalExecutor) else None)
        terms = executor.on_shards(factorise_shard, shared, shards, [()] * len(shards))
        root, coefficients = root_and_coefficients(backend, *map(_sum, zip(*terms, strict=True)))
    rows = [shard.numbered(backend, system)[0] for shard in shards]
    return Preconditioner(executor, system, inducing, root, coefficients, shards, rows)
