"""The local predictor before any refinement, which needs only ``M`` and ``b``. See `local`.

``G`` is streamed and dropped. Every row serves as a neighbour, but a random sample of the rows is
mostly enough for ``b``: its few hundred entries are soon known far better than the local detail.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.neighbours.ordering import BLOCK_ROWS, ordered_blocks
from nugpr_numba.gp.posterior.blocks import OrderedBlocks
from nugpr_numba.gp.posterior.full_scale import LocalPosterior
from nugpr_numba.gp.posterior.inducing_points import Landmarks
from nugpr_numba.gp.posterior.monitoring import USUAL_NEIGHBOURS, Outlook
from nugpr_numba.gp.posterior.preconditioner import root_and_coefficients
from nugpr_numba.gp.posterior.shards import sum_blocks
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Team

_FIRST_SAMPLE = 4096
_FEWEST_SAMPLED = 16_384  # Up to this many rows, all of them cost little.
_NEGLIGIBLE_SHARE = 0.02  # Of the function's variance. More rows could then gain 1% of its std.


def unrefined(
    backend: Backend, system: KernelSystem, landmarks: Landmarks, root: Array, b: Array
) -> LocalPosterior:
    y, (root, b) = system.data.y, backend.fetch(root, b)
    return LocalPosterior(landmarks, root, USUAL_NEIGHBOURS, b, np.zeros(y.shape), y, b)


def from_sample(
    team: Team,
    system: KernelSystem,
    landmarks: Landmarks,
    rows: int,
    seed: int,
    progress: Progress,
    dtype: Any = np.float64,
) -> LocalPosterior:
    """Take ``M`` and ``b`` from this many random rows, or from all if there are no more."""
    backend, places = team.backend, system.search.places
    if rows >= len(system):
        index = ordered_blocks(places, seed, team.threads)
    else:
        chosen = np.random.default_rng(seed).choice(len(system), rows, replace=False)
        index = ordered_blocks(places[chosen], seed, team.threads)
        index = np.append(chosen, -1).astype(np.int32)[index]  # Padding reads the last entry.
    with backend.annotate("precondition"):
        sums = sum_blocks(
            team, system, landmarks, OrderedBlocks(index), BLOCK_ROWS, dtype, progress
        )
        local = unrefined(backend, system, landmarks, *root_and_coefficients(backend, *sums))
    return replace(local, allows_float32=dtype == np.float32)


def first_rows(system: KernelSystem, settings: Settings) -> int:
    """A trend's coefficients come from all the rows, and need the ``b`` that goes with them."""
    is_small = len(system) <= _FEWEST_SAMPLED and settings.posterior != "quick"
    return len(system) if is_small or settings.trend is not None else _FIRST_SAMPLE


def enough_rows(rows: int, outlook: Outlook) -> int:
    """How many rows ``b`` needs, given the outlook from a sample of this many.

    The part of the variance that more rows could remove falls as one over their number.
    """
    share = outlook.features_share
    if not share > _NEGLIGIBLE_SHARE:
        return rows
    return int(rows * max(share / max(1.0 - share, 1e-9) / _NEGLIGIBLE_SHARE, 2.0))


def local_posterior(team: Team, system: KernelSystem, seed: int) -> LocalPosterior:
    """The unrefined predictor, for a model that was solved in another way."""
    landmarks = Landmarks.choose(team.backend, system, is_unrefined=True)
    return from_sample(team, system, landmarks, len(system), seed, Progress())
