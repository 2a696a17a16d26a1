"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Kernels allocate nothing, so they go without Numba's runtime, whose atomic reference counts
# would make threads fight over a cache line each time they slice a shared array.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls: it releases the GIL, and is cached on disk."""
    try:
        return njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return njit(function, nogil=True, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine on SIMD vectors, which must stay in registers."""
    return njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
