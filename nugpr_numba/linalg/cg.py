"""Preconditioned conjugate gradients on many columns at once, over two callables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from nugpr_numba.backends.interface import Array, Backend

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Iterate:
    """A step of CG. Everything stays on the device, so making one never stalls it."""

    solution: Array
    residual: Array
    energy: Array  # Of each column: the residual dotted with its preconditioned form
    active: Array  # Of each column: whether it still moves
    steps: Array  # Of each column


@dataclass(frozen=True, eq=False)
class Solve:
    solution: Array
    residual: Array
    iterations: int
    shortfall: float  # The largest preconditioned residual norm, over its tolerance

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1.0


def iterates(
    backend: Backend,
    multiply: Operator,
    precondition: Operator | None,
    targets: Array,
    tolerance: Array | float,
    start: Array | None = None,
) -> Iterator[Iterate]:
    """The start, then each step, without end.

    A column stands still once its preconditioned residual norm is within ``tolerance``, or when
    round-off has made an operator indefinite. So more steps than needed change nothing.
    """
    xp, dtype = backend.xp, targets.dtype
    solution = xp.zeros_like(targets) if start is None else start
    residual = targets if start is None else targets - multiply(start)
    direction = preconditioned = residual if precondition is None else precondition(residual)
    energy = backend.column_dots(residual, preconditioned)
    active, steps = energy > tolerance**2, xp.zeros(len(energy))

    def ratio(top: Array, bottom: Array) -> Array:
        return (xp.where(active, top, 0.0) / xp.where(active, bottom, 1.0)).astype(dtype)

    while True:
        yield Iterate(solution, residual, energy, active, steps)
        image = multiply(direction)
        curvature = backend.column_dots(direction, image)
        active = active & (curvature > 0)
        length, steps = ratio(energy, curvature), steps + active
        solution, residual = solution + length * direction, residual - length * image
        preconditioned = residual if precondition is None else precondition(residual)
        previous, energy = energy, backend.column_dots(residual, preconditioned)
        active = active & (energy > tolerance**2)
        direction = preconditioned + ratio(energy, previous) * direction


def solve(
    backend: Backend,
    multiply: Operator,
    precondition: Operator | None,
    targets: Array,
    tolerance: Array | float,
    max_iterations: int,
    start: Array | None = None,
) -> Solve:
    """Run `iterates` until every column stands still, looking only as often as the device likes."""
    xp, states = backend.xp, iterates(backend, multiply, precondition, targets, tolerance, start)
    with backend.annotate("solve"):
        for step in count():
            state = next(states)
            if step % backend.check_interval and step < max_iterations:
                continue
            excess = xp.abs(state.energy) / (tolerance**2 + 1e-300)
            figures = xp.stack([state.active.astype(np.float64), state.steps, excess])
            moving, steps, worst = backend.to_host(figures).max(axis=1)
            if not moving or step >= max_iterations:
                break
    return Solve(state.solution, state.residual, int(steps), float(np.sqrt(worst)))
