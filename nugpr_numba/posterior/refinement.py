"""PCG on the true system, stopped early. The local predictor then mops up the residual.

What it cannot mop up grows with the residual, which CG lets jump about. So CG's iterates are
averaged, each weighted by one over its squared residual norm. The residuals are orthogonal, so
that is the average with the smallest residual, as in MINRES, and it improves at every step.
"""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.linalg import cg
from nugpr_numba.posterior.interface import Refinement
from nugpr_numba.posterior.local import LocalPosterior
from nugpr_numba.posterior.preconditioner import Preconditioner
from nugpr_numba.posterior.probes import Monitor
from nugpr_numba.posterior.system import KernelSystem, product_share
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.teams.team import Team

_SPOT_CHECKS = 256
_MOST_PRODUCTS = 120
_MOST_EXTRA_STEPS = 20  # For the residual's sake alone. With no noise it may hardly shrink.


def product_cost(system: KernelSystem) -> float:
    """In kernel evaluations."""
    return len(system) * (len(system) + 1) / 2


@dataclass(frozen=True)
class Plan:
    products: float  # How many the budget pays for
    tolerance: float  # On the RMS distance from the exact GP's mean, in the kernel's units
    dtype: Any

    def is_met(self, steps: int, distance: float, shrinkage: float) -> bool:
        """The probes can miss a sparse region, so cheap steps must also shrink the residual."""
        is_large = steps < _MOST_EXTRA_STEPS and shrinkage > max((100 / self.products) ** 2, 1e-3)
        return steps > 0 and not (distance >= self.tolerance or is_large)


@dataclass(frozen=True, eq=False)
class _Average:
    solution: Array
    residual: Array
    mean: Array  # At the probes
    energy: Array  # Of each column: the squared preconditioned norm of the residual

    def joined(self, other: "_Average") -> "_Average":
        share = self.energy / (self.energy + other.energy)
        pairs = zip(self._vectors(), other._vectors(), strict=True)
        solution, residual, mean = (own + share * (new - own) for own, new in pairs)
        return _Average(solution, residual, mean, share * other.energy + 1e-300)

    def _vectors(self) -> tuple[Array, Array, Array]:
        return self.solution, self.residual, self.mean


def _distance_left(means: list[np.ndarray], energies: list[np.ndarray]) -> float:
    """From how far the second half of the steps moved the probes, and how much residual it left."""
    half = (len(means) - 1) // 2
    movement = np.sqrt(np.mean((means[-1] - means[half]) ** 2, axis=0))
    left = np.minimum(np.sqrt(energies[-1] / energies[half]), 0.99)
    return float((movement * left / (1.0 - left)).max())


def _shrinkage(energy: np.ndarray, first_energy: np.ndarray) -> float:
    """The largest relative residual. That of a constant output, which has none, counts as zero."""
    return float(np.sqrt(energy / (first_energy + 1e-280)).max())


def _drift(team: Team, system: KernelSystem, state: _Average) -> float:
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
    y, products, coefficients = system.y(backend), 0, None

    def multiply(dtype: Any, vectors: Array) -> Array:
        nonlocal products
        products += 1
        return team.total(product_share, (system, dtype), vectors)

    def precondition(vectors: Array) -> Array:
        nonlocal coefficients
        solved, coefficients = preconditioner.solve(vectors)
        return solved

    def energy(vectors: Array) -> np.ndarray:
        return np.abs(backend.to_host(backend.column_dots(vectors, precondition(vectors))))

    means: list[np.ndarray] = []
    energies: list[np.ndarray] = []
    average: Any = None
    first_energy: Any = None if start is None else energy(y)
    for state in cg.iterates(backend, partial(multiply, plan.dtype), precondition, y, 0.0, start):
        mean = monitor.mean(state.solution, state.residual, coefficients)
        latest = _Average(
            state.solution, state.residual, mean, backend.xp.abs(state.energy) + 1e-300
        )
        average = latest if average is None else average.joined(latest)
        means.append(backend.to_host(average.mean))
        energies.append(backend.to_host(average.energy))
        if first_energy is None:  # From a cold start, the first residual is y.
            first_energy = energies[0]
        distance, left = _distance_left(means, energies), _shrinkage(energies[-1], first_energy)
        progress.step("refining", distance=distance)
        # One product is kept back, for the true residual.
        is_spent = products + 2 > min(plan.products, _MOST_PRODUCTS)
        if is_spent or plan.is_met(len(means) - 1, distance, left):
            break

    residual = average.residual
    if not _drift(team, system, average) < 0.1 * plan.tolerance:
        residual = y - multiply(np.float64, average.solution)
    shrinkage = _shrinkage(energy(residual), first_energy)
    spent = (products * product_cost(system), time.perf_counter() - began)
    if not shrinkage < 1.0:  # Round-off has won, as it can with no noise at all.
        return local, Refinement("local", 0, 1.0, *spent)
    alpha, residual, b = map(backend.to_host, (average.solution, residual, coefficients))
    refined = replace(local, alpha=alpha, residual=residual, coefficients=b)
    return refined, Refinement("refined", len(means) - 1, shrinkage, *spent)
