"""The CUDA kernels that run before and after cuSOLVER and cuBLAS invert a stack of factors."""

import math

from numba import int32

from nugpr_numba.backends.cuda.jit.common import THREADS, WARP, cuda, kernel, thread_number, uint32
from nugpr_numba.backends.interface import Array

LINES = THREADS // WARP  # A block takes this many lines of one matrix, with a warp for each.


@kernel
def prepare_inverses(
    matrices_at: int, rows_at: int, rows: Array, addresses: Array, status: Array
) -> None:
    """Fill each of ``rows`` with the last lines of an identity. The grid is (batch, line groups).

    The batched routines also need a list of the addresses of the matrices, and one of the results.
    """
    batch, (_, tail, width) = uint32(cuda.blockIdx.x), rows.shape
    line = uint32(cuda.blockIdx.y * LINES + cuda.threadIdx.y)
    if line < tail:
        for column in range(cuda.threadIdx.x, width, WARP):
            rows[batch, line, uint32(column)] = rows.dtype.type(column == width - tail + line)
    if line == 0 and cuda.threadIdx.x == 0:
        addresses[0, batch] = matrices_at + cuda.blockIdx.x * width * rows.strides[1]
        addresses[1, batch] = rows_at + cuda.blockIdx.x * tail * rows.strides[1]
        status[batch] = 0


@kernel
def check_inverses(factors: Array, rows: Array, status: Array) -> None:
    """Mark in ``status`` each matrix whose pivots or ``rows`` are not finite. The grid is as above.

    An infinite pivot is no error to cuSOLVER, and would leave a finite row of zeros.
    """
    batch, (_, tail, width) = uint32(cuda.blockIdx.x), rows.shape
    line, is_sound = uint32(cuda.blockIdx.y * LINES + cuda.threadIdx.y), True
    if line < tail:
        for column in range(cuda.threadIdx.x, width, WARP):
            is_sound &= math.isfinite(rows[batch, line, uint32(column)])
    if cuda.blockIdx.y == 0:
        for pivot in range(thread_number(), width, THREADS):
            is_sound &= math.isfinite(factors[batch, uint32(pivot), uint32(pivot)])
    if not is_sound:
        status[batch] = int32(-1)  # Threads that do this at once all write the same value.
