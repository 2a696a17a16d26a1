"""How CUDA kernels are compiled and cached, the shape of a thread block, and sums across one."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import numba.cuda
import numpy as np

from nugpr_numba.backends import flat_kernel, formulas
from nugpr_numba.backends.formulas import Real
from nugpr_numba.backends.interface import Array

# Numba's annotations describe these as the host sees them, not as a kernel does.
cuda: Any = numba.cuda
uint32: Any = numba.uint32

WARP = 32
THREADS = 256  # Every block of every CUDA kernel has this many.


def _import_array_support() -> None:
    """numba-cuda 0.30.4 overloads ``np.row_stack``, which NumPy 2.5 has removed.

    Left alone, it would import that overload at its first compilation, and fail. NumPy is lent the
    name only for this import, so that other libraries do not take it for an older version.
    """
    if hasattr(np, "row_stack"):
        return

    def row_stack(arrays: Any) -> np.ndarray:
        return np.vstack(arrays)

    vars(np)["row_stack"] = row_stack
    try:
        import_module("numba.cuda.np.arrayobj")
    finally:
        del vars(np)["row_stack"]


_import_array_support()


@cache
def _source_digest() -> int:
    paths = [
        *sorted(Path(__file__).parent.glob("*.py")),
        Path(formulas.__file__),
        Path(flat_kernel.__file__),
    ]
    sources = b"".join(path.read_bytes() for path in paths)
    return zlib.crc32(sources + metadata.version("numba-cuda").encode())


def kernel(function: Callable[..., None], variant: str = "") -> Any:
    """A CUDA kernel that is compiled on first use, and is then kept on disk for other processes."""
    # Numba's cache is named after the function, and watches only the function's own file. So the
    # name gets a digest of all else that decides the compiled code.
    digest = zlib.crc32(variant.encode(), _source_digest())
    function.__qualname__ = f"{function.__name__}_{digest:08x}"
    # Without link-time optimisation, the device runs the very PTX that the tests run. The option
    # is lost in the form ``cuda.jit(lto=False)(function)``. Line information is for Nsight.
    compile_with = partial(cuda.jit, function, lto=False, lineinfo=True)
    try:
        return compile_with(cache=True)
    except RuntimeError:  # No folder can be written to, so each process compiles for itself.
        return compile_with()


def rebound(function: Any, **names: Any) -> Any:
    """A copy of a function in which these global names have other values."""
    return FunctionType(function.__code__, function.__globals__ | names)


def device_function(function: Callable[..., Any]) -> Any:
    return cuda.jit(function, device=True, forceinline=True)


@device_function
def thread_number() -> int:
    return uint32(cuda.threadIdx.y * cuda.blockDim.x + cuda.threadIdx.x)


@device_function
def tree_sum(scratch: Array, value: Real, position: int, count: int, stride: int) -> Real:
    """Sum ``value`` over each set of ``count`` threads whose numbers are ``stride`` apart.

    ``count`` is a power of two, and ``position`` is this thread's place in its set. The thread at
    position zero gets the sum, and leaves it in its own entry of ``scratch``. The whole block must
    make the call.
    """
    thread = thread_number()
    scratch[thread] = value
    half = uint32(count >> 1)
    while half > 0:
        cuda.syncthreads()
        if position < half:
            value += scratch[uint32(thread + half * stride)]
            scratch[thread] = value
        half = uint32(half >> 1)
    cuda.syncthreads()
    return value


@device_function
def block_sum(scratch: Array, value: Real) -> Real:
    """The sum of ``value`` over the whole block, which thread zero gets."""
    return tree_sum(scratch, value, thread_number(), THREADS, 1)


@device_function
def own_row() -> int:
    """In a `launch.lane_block`, the row of the array that this thread starts at."""
    return cuda.blockIdx.x * cuda.blockDim.y + cuda.threadIdx.y


@device_function
def own_column() -> int:
    return uint32(cuda.blockIdx.y * cuda.blockDim.x + cuda.threadIdx.x)
