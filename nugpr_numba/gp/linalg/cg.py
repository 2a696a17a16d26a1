"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on many columns at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from nugpr_numba.backends.columnwise import Operands, like, select
from nugpr_numba.backends.interface import Array, Backend

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Iterate:
    """A step of CG. Everything stays on the device, so making one never stalls it.

    The last three fields hold a float64 for each column.
    """

    solution: Array
    residual: Array
    norm_sq: Array  # This is the residual dotted with its preconditioned form.
    active: Array  # It is one while the column still moves, and zero afterwards.
    steps: Array


@dataclass(frozen=True, eq=False)
class Solve:
    solution: Array
    residual: Array
    iterations: int
    shortfall: float  # This is the largest preconditioned residual norm over its tolerance.

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1.0


def _advance(vectors: Operands, columns: Operands) -> tuple[Operands, Operands]:
    """Step along the direction, to where the error is least."""
    solution, residual, direction, image = vectors
    norm_sq, curvature, active, steps = columns
    moves = (active > 0) & (curvature > 0)
    length = like(image, select(moves, norm_sq, 0.0) / select(moves, curvature, 1.0))
    active = select(moves, 1.0, 0.0)
    return (solution + length * direction, residual - length * image), (active, steps + active)


def _turn(vectors: Operands, columns: Operands) -> tuple[Operands, Operands]:
    """Find the next direction, which is conjugate to all the earlier ones."""
    preconditioned, direction = vectors
    norm_sq, previous, active, limit = columns
    moves = (active > 0) & (norm_sq > limit)
    fraction = like(direction, select(moves, norm_sq, 0.0) / select(moves, previous, 1.0))
    return (preconditioned + fraction * direction,), (select(moves, 1.0, 0.0),)


def iterates(
    backend: Backend,
    multiply: Operator,
    precondition: Operator | None,
    targets: Array,
    tolerance: Array | float,
    start: Array | None = None,
) -> Iterator[Iterate]:
    """Yield the start and then each step, without end.

    A column stands still once its preconditioned residual norm is within ``tolerance``, or when
    round-off has made an operator indefinite. So more steps than needed change nothing.
    """
    xp = backend.xp
    solution = xp.zeros_like(targets) if start is None else start
    residual = targets if start is None else targets - multiply(start)
    direction = preconditioned = residual if precondition is None else precondition(residual)
    norm_sq = backend.column_dots(residual, preconditioned)
    steps = xp.zeros(len(norm_sq))
    limit = steps + tolerance**2
    active = (norm_sq > limit).astype(np.float64)
    while True:
        yield Iterate(solution, residual, norm_sq, active, steps)
        image = multiply(direction)
        curvature = backend.column_dots(direction, image)
        (solution, residual), (active, steps) = backend.columnwise(
            _advance, (solution, residual, direction, image), (norm_sq, curvature, active, steps)
        )
        preconditioned = residual if precondition is None else precondition(residual)
        previous, norm_sq = norm_sq, backend.column_dots(residual, preconditioned)
        (direction,), (active,) = backend.columnwise(
            _turn, (preconditioned, direction), (norm_sq, previous, active, limit)
        )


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
            excess = xp.abs(state.norm_sq) / (tolerance**2 + 1e-300)
            figures = xp.stack([state.active, state.steps, excess])
            moving, steps, worst = backend.to_host(figures.max(axis=1))
            if not moving or step >= max_iterations:
                break
    return Solve(state.solution, state.residual, int(steps), float(np.sqrt(worst)))
