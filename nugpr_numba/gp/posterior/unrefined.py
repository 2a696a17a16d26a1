"""The full-scale approximation before any refinement, which needs only ``M`` and ``b``.

``G`` is streamed and dropped. Every row serves as a neighbour, but a random sample of the rows is
mostly enough for ``b``: its few hundred entries are soon known far better than the local detail.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.neighbours.ordering import BLOCK_ROWS, vecchia_blocks
from nugpr_numba.gp.posterior.blocks import VecchiaBlocks
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.monitoring import USUAL_NEIGHBOURS, Outlook
from nugpr_numba.gp.posterior.preconditioner import root_and_coefficients
from nugpr_numba.gp.posterior.shards import sum_blocks
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

_FIRST_SAMPLE = 4096
_FEWEST_SAMPLED = 16_384  # Up to this many rows, all of them cost little.
_NEGLIGIBLE_SHARE = 0.02  # Of the function's variance. More rows could then gain 1% of its std.


def unrefined(
    backend: Backend, system: KernelSystem, inducing: InducingPoints, root: Array, b: Array
) -> FullScalePosterior:
    y, (root, b) = system.data.y, backend.fetch(root, b)
    return FullScalePosterior(inducing, root, USUAL_NEIGHBOURS, b, np.zeros(y.shape), y, b)


def from_sample(
    executor: Executor,
    system: KernelSystem,
    inducing: InducingPoints,
    rows: int,
    seed: int,
    progress: Progress,
    dtype: Any = np.float64,
) -> FullScalePosterior:
    """Take ``M`` and ``b`` from this many random rows, or from all if there are no more."""
    backend, coords = executor.backend, system.search.coords
    if rows >= len(system):
        index = vecchia_blocks(coords, seed, executor.threads)
    else:
        chosen = np.random.default_rng(seed).choice(len(system), rows, replace=False)
        index = vecchia_blocks(coords[chosen], seed, executor.threads)
        index = np.append(chosen, -1).astype(np.int32)[index]  # Padding reads the last entry.
    with backend.annotate("precondition"):
        sums = sum_blocks(
            executor, system, inducing, VecchiaBlocks(index), BLOCK_ROWS, dtype, progress
        )
        full_scale = unrefined(backend, system, inducing, *root_and_coefficients(backend, *sums))
    return replace(full_scale, allows_float32=dtype == np.float32)


def first_rows(system: KernelSystem, settings: Settings) -> int:
    """A trend's coefficients come from all the rows, and need the ``b`` that goes with them."""
    is_small = len(system) <= _FEWEST_SAMPLED and settings.posterior != "quick"
    return len(system) if is_small or settings.trend is not None else _FIRST_SAMPLE


def enough_rows(rows: int, outlook: Outlook) -> int:
    """How many rows ``b`` needs, given the outlook from a sample of this many.

    The part of the variance that more rows could remove falls as one over their number.
    """
    fraction = outlook.features_fraction
    if not fraction > _NEGLIGIBLE_SHARE:
        return rows
    return int(rows * max(fraction / max(1.0 - fraction, 1e-9) / _NEGLIGIBLE_SHARE, 2.0))


def full_scale_posterior(executor: Executor, system: KernelSystem, seed: int) -> FullScalePosterior:
    """The unrefined predictor, for a model that was solved in another way."""
    inducing = InducingPoints.choose(executor.backend, system, is_unrefined=True)
    return from_sample(executor, system, inducing, len(system), seed, Progress())
