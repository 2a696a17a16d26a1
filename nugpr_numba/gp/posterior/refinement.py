"""PCG on the true system, stopped early. The full-scale approximation then mops up the residual.

What it cannot mop up grows with the residual, which CG lets jump about. So CG's iterates are
averaged, each weighted by one over its squared residual norm. The residuals are orthogonal, so that
is the average with the smallest residual, as in MINRES (Paige and Saunders, 1975), and it improves
at every step.
"""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.columnwise import Operands
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.plan import product_cost
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.interface import Refinement
from nugpr_numba.gp.posterior.monitoring import Monitor
from nugpr_numba.gp.posterior.preconditioner import Preconditioner
from nugpr_numba.gp.posterior.system import KernelSystem, partial_product
from nugpr_numba.parallel.executors import Executor

_SPOT_CHECKS = 256


@dataclass(frozen=True)
class Goal:
    products: float  # The budget pays for this many.
    tolerance: float  # It bounds the RMS distance from the exact GP's mean, in predictive stds.
    dtype: Any  # Of the products


def blend(vectors: Operands, columns: Operands) -> tuple[Operands, Operands]:
    """Join a new vector to an average, each weighted by one over its squared residual norm."""
    (own, new), (own_norm_sq, new_norm_sq) = vectors, columns
    new_norm_sq = abs(new_norm_sq) + 1e-300
    fraction = own_norm_sq / (own_norm_sq + new_norm_sq)
    return (own + fraction * (new - own),), (fraction * new_norm_sq + 1e-300,)


@dataclass(frozen=True, eq=False)
class _Average:
    solution: Array
    residual: Array
    coefficients: Array  # These are the features' coefficients in the residual.
    norm_sq: Array  # This is the squared preconditioned norm of each column of the residual.

    @property
    def vectors(self) -> tuple[Array, Array, Array]:
        return self.solution, self.residual, self.coefficients

    def joined(self, backend: Backend, other: "_Average") -> "_Average":
        blended = []
        for pair in zip(self.vectors, other.vectors, strict=True):
            (vector,), (norm_sq,) = backend.columnwise(blend, pair, (self.norm_sq, other.norm_sq))
            blended.append(vector)
        return _Average(blended[0], blended[1], blended[2], norm_sq)


@dataclass(frozen=True, eq=False)
class _Look:
    """What the host saw of the average after some step."""

    step: int
    mean: np.ndarray  # This is the posterior mean at the monitor points.
    norm_sq: np.ndarray


def _distance_left(monitor: Monitor, looks: list[_Look]) -> float:
    """Estimate how far the mean at the monitor points still is from the exact one.

    The second half of the steps moved the mean by some amount and left some fraction of the
    residual. If the rest of the way is like that, the moves to come form a geometric series.
    """
    last = looks[-1]
    half = next(look for look in reversed(looks) if look.step <= last.step // 2)
    left = np.minimum(np.sqrt(last.norm_sq / half.norm_sq), 0.99)
    return float((monitor.size(last.mean - half.mean) * left / (1.0 - left)).max())


def _next_look(backend: Backend, step: int) -> int:
    """A look stalls a GPU. So it looks ever less often, and overshoots by a quarter at most."""
    return step + 1 + (backend.check_interval - 1) * max(step // 16, 1)


def _shrinkage(norm_sq: np.ndarray, first_norm_sq: np.ndarray) -> float:
    """Return the largest relative residual. A constant output has none, and counts as zero."""
    return float(np.sqrt(norm_sq / (first_norm_sq + 1e-280)).max())


def _drift(executor: Executor, system: KernelSystem, state: _Average) -> float:
    """How far CG's own residual is from the true one, on a sample of rows."""
    backend, points = executor.backend, system.points(executor.backend)
    rows = slice(None, None, len(system) // _SPOT_CHECKS + 1)
    fitted = backend.kernel_product(system.kernel, points[rows], points, state.solution)
    fitted += system.on_device(backend, "diagonal")[rows, None] * state.solution[rows]
    gaps = backend.to_host(system.y(backend)[rows] - fitted - state.residual[rows])
    return float(np.sqrt(np.mean(gaps**2, axis=0)).max())


def refine(
    executor: Executor,
    full_scale: FullScalePosterior,
    preconditioner: Preconditioner,
    monitor: Monitor,
    goal: Goal,
    start: Array,
    progress: Progress,
) -> tuple[FullScalePosterior, Refinement]:
    backend, system, began = executor.backend, preconditioner.system, time.perf_counter()
    y, products, coefficients = system.y(backend), 0, None

    def multiply(dtype: Any, vectors: Array) -> Array:
        nonlocal products
        products += 1
        return executor.total(partial_product, (system, dtype), vectors)

    def precondition(vectors: Array) -> Array:
        nonlocal coefficients
        solved, coefficients = preconditioner.solve(vectors)
        return solved

    def norm_sq(vectors: Array) -> Array:
        return abs(backend.column_dots(vectors, precondition(vectors)))

    looks: list[_Look] = []
    average: Any = None
    first_norm_sq: Any = None if start is None else backend.to_host(norm_sq(y))
    states = cg.iterates(backend, partial(multiply, goal.dtype), precondition, y, 0.0, start)
    for step, state in enumerate(states):
        latest = _Average(state.solution, state.residual, coefficients, state.norm_sq)
        if step:
            average = average.joined(backend, latest)
        else:
            average = replace(latest, norm_sq=backend.xp.abs(state.norm_sq) + 1e-300)
        # One product is kept back, for the true residual.
        is_spent = products + 2 > goal.products
        if step and not is_spent and step < _next_look(backend, looks[-1].step):
            continue
        looks.append(_Look(step, *backend.fetch(monitor.mean(*average.vectors), average.norm_sq)))
        if first_norm_sq is None:  # From a cold start, the first residual is y.
            first_norm_sq = looks[0].norm_sq
        distance = _distance_left(monitor, looks)
        progress.step("refining", distance=distance)
        # One step alone does not show the rate at which the error falls.
        if is_spent or (step > 1 and not distance >= goal.tolerance):
            break

    residual = average.residual
    usual_std = np.sqrt(np.median(monitor.variances.total))
    if not _drift(executor, system, average) < 0.1 * goal.tolerance * usual_std:
        residual = y - multiply(np.float64, average.solution)
    last_norm_sq = norm_sq(residual)  # This also sets the coefficients to those of the residual.
    alpha, residual, b, last_norm_sq = backend.fetch(
        average.solution, residual, coefficients, last_norm_sq
    )
    shrinkage = _shrinkage(last_norm_sq, first_norm_sq)
    spent = (products * product_cost(len(system)), time.perf_counter() - began)
    if not shrinkage < 1.0:  # Round-off has won, as it can with no noise at all.
        return full_scale, Refinement("local", 0, 1.0, *spent)
    refined = replace(full_scale, alpha=alpha, residual=residual, coefficients=b)
    return refined, Refinement("refined", looks[-1].step, shrinkage, *spent)
