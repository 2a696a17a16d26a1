"""Compiler options, the shape of a thread block, and the sum across one."""

from collections.abc import Callable
from typing import Any

import numba.cuda

from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels.formulas import Real

# Numba's annotations describe these as the host sees them, not as a kernel does.
cuda: Any = numba.cuda
uint32: Any = numba.uint32

WARP = 32
THREADS = 256  # In every block of every kernel.


def kernel(function: Callable[..., None]) -> Any:
    # Without link-time optimisation, the device runs the very PTX that the tests run. The option
    # is lost in the form ``cuda.jit(lto=False)(function)``. Line information is for Nsight.
    return cuda.jit(function, lto=False, lineinfo=True)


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
