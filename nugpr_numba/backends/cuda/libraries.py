"""The parts of CuPy that the backend calls, gathered so that they are imported in one place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Libraries:
    cupy: Any
    cusolver: Any
    solve_triangular: Callable[..., Any]


def load_libraries() -> Libraries:
    import cupy
    from cupy.cuda import cusolver
    from cupyx.scipy.linalg import solve_triangular

    return Libraries(cupy, cusolver, solve_triangular)
