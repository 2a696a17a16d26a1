"""PCG on the true system, stopped early. The local predictor then mops up the residual."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nugpr_numba import cg
from nugpr_numba.backends.interface import Array
from nugpr_numba.posterior.interface import Refinement
from nugpr_numba.posterior.local import LocalPosterior
from nugpr_numba.posterior.preconditioner import Preconditioner
from nugpr_numba.posterior.probes import Monitor
from nugpr_numba.posterior.system import System, product_share
from nugpr_numba.progress import Progress
from nugpr_numba.team import Team

_SPOT_CHECKS = 256


def product_cost(system: System) -> float:
    """In kernel evaluations."""
    return len(system) * (len(system) + 1) / 2


@dataclass(frozen=True)
class Plan:
    products: float  # How many the budget pays for
    tolerance: float  # Predictions that move less than this, in the kernel's units, have settled
    dtype: Any


def _drift(team: Team, system: System, state: cg.Iterate) -> float:
    """How far CG's own residual is from the true one, on a sample of rows."""
    backend, points = team.backend, system.points(team.backend)
    rows = slice(None, None, len(system) // _SPOT_CHECKS + 1)
    fitted = backend.kernel_product(system.kernel, points[rows], points, state.solution)
    fitted += system.on_device(backend, "diagonal")[rows, None] * state.solution[rows]
    gaps = backend.to_host(system.y(backend)[rows] - fitted - state.residual[rows])
    return float(np.sqrt(np.mean(gaps**2, axis=0)).max())


def refine(
    team: Team,
    local: LocalPosterior,
    preconditioner: Preconditioner,
    monitor: Monitor,
    plan: Plan,
    start: Array,
    progress: Progress,
) -> tuple[LocalPosterior, Refinement]:
    backend, system, began = team.backend, preconditioner.system, time.perf_counter()
    y, products = system.y(backend), 0

    def multiply(dtype: Any, vectors: Array) -> Array:
        nonlocal products
        products += 1
        return team.total(product_share, (system, dtype), vectors)

    def energy(vectors: Array) -> np.ndarray:
        return np.abs(backend.to_host(backend.column_dots(vectors, preconditioner(vectors))))

    means: list[np.ndarray] = []
    for state in cg.iterates(backend, partial(multiply, plan.dtype), preconditioner, y, 0.0, start):
        coefficients = preconditioner.coefficients(state.residual)
        means.append(monitor.mean(state.solution, state.residual, coefficients))
        # CG's steps are uneven, so one short step proves little.
        movement = np.sqrt(np.mean((means[-1] - means[max(len(means) - 3, 0)]) ** 2, axis=0)).max()
        progress.step("refining", movement=movement)
        has_settled = len(means) > 1 and movement < plan.tolerance * (1 if len(means) > 2 else 0.1)
        # One product is kept back for the true residual.
        if has_settled or products + 2 > plan.products or not np.isfinite(movement):
            break

    residual = state.residual
    if not _drift(team, system, state) < 0.1 * plan.tolerance:
        residual = y - multiply(np.float64, state.solution)
    shrinkage = float(np.sqrt(energy(residual) / np.maximum(energy(y), 1e-300)).max())
    spent = (products * product_cost(system), time.perf_counter() - began)
    if not shrinkage < 1.0:  # Round-off has won, as it can with no noise at all.
        return local, Refinement("local", 0, 1.0, *spent)
    refined = replace(
        local,
        alpha=backend.to_host(state.solution),
        residual=backend.to_host(residual),
        coefficients=backend.to_host(preconditioner.coefficients(residual)),
    )
    return refined, Refinement("refined", len(means) - 1, shrinkage, *spent)
