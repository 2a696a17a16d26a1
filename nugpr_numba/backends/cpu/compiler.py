"""How the CPU kernels are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba.extending

# Untyped, since their stubs lack the options below and misread an intrinsic's first argument.
njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Kernels allocate nothing, so they go without Numba's runtime, whose atomic reference counts
# would make threads fight over a cache line each time they slice a shared array.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SUBROUTINE_FILES = ("blocks", "elementary", "lapack", "simd", "strips", "../../kernels/formulas")


@cache
def _subroutine_digest() -> str:
    here = Path(__file__).parent
    paths = [here / f"{name}.py" for name in _SUBROUTINE_FILES]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in paths if path.exists())):08x}"


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls: it releases the GIL, and is cached on disk."""
    # Numba's cache watches only the kernel's own file, and is named after the kernel.
    function.__qualname__ += f"_{_subroutine_digest()}"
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
