"""The decorators that compile the CPU backend's functions with Numba."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba.extending

# These are typed as Any, because Numba's stubs lack the options below and misread the first
# argument of an intrinsic.
njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Our compiled functions allocate nothing, so Numba's runtime is switched off. Its atomic reference
# counts would make threads fight over a cache line each time they slice a shared array.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SUBROUTINE_FILES = (
    "blocks elementary inner_products lapack selection simd small strips ../formulas"
)


@cache
def _subroutine_digest() -> str:
    here = Path(__file__).parent
    paths = [here / f"{name}.py" for name in _SUBROUTINE_FILES.split()]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in paths if path.exists())):08x}"


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba's cache notices changes to the function's own file, but not to the subroutines that it
    # calls. The cache is named after the function, so a digest of their files goes into that name.
    function.__qualname__ += f"_{_subroutine_digest()}"
    try:
        return njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return njit(function, nogil=True, **_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    return njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a subroutine that is always inlined, so that its SIMD vectors stay in registers."""
    return njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
