"""Inverse Cholesky factors of a stack of matrices, by cuSOLVER and cuBLAS.

`cupy.linalg.cholesky` hides cuSOLVER's status: it returns a failed factor as if it were good, or
stalls the device to raise for the whole batch. So cuSOLVER is called directly, and the status of
each matrix stays on the device.
"""

import threading
from typing import Any

import numpy as np

from nugpr_numba.backends.cuda.libraries import Libraries
from nugpr_numba.backends.interface import Array

# CUBLAS_FILL_MODE_UPPER. cuSOLVER reads by columns, so this is the lower triangle of a C array.
FILL_MODE = 1
STREAMS = 4


def are_few_and_large(count: int, width: int) -> bool:
    """Whether to take the matrices one by one. The batched routines are made for small ones."""
    return width >= max(256, 16 * count)


class Factoriser:
    def __init__(self, libraries: Libraries) -> None:
        self._xp = libraries.cupy
        self._cusolver = libraries.cusolver
        self._solve_triangular = libraries.solve_triangular
        self._lock = threading.Lock()
        # Each stream has a handle of its own, because a handle holds scratch memory.
        self._lanes: list[tuple[Any, int]] = []

    def inverse_rows(self, stack: Array, tail: int) -> tuple[Array, Array]:
        """The last ``tail`` rows of each inverse factor, and which of the matrices have none.

        ``stack`` is C-contiguous, of shape (count, width, width), and is used up.
        """
        xp = self._xp
        count, width, _ = stack.shape
        one_by_one = are_few_and_large(count, width)
        status = xp.zeros(count, np.int32)
        if one_by_one:
            self._factorise_on_streams(stack, status)
        else:
            self._factorise_batched(stack, status)
        # An infinite pivot is no error to cuSOLVER, and would leave a finite row of zeros.
        sound = (status == 0) & xp.isfinite(stack.diagonal(0, 1, 2)).all(axis=1)

        # Solving with the transposed factor leaves the rows in C order without a copy.
        units = xp.eye(tail, width, width - tail, dtype=stack.dtype).T
        if one_by_one:
            rows = stack if tail == width else xp.empty((count, tail, width), stack.dtype)
            for i in range(count):
                rows[i] = self._solve_triangular(stack[i].T, units, lower=False).T
        else:
            units = xp.broadcast_to(units, (count, width, tail))
            solved = self._solve_triangular(stack, units, trans="T", lower=True)
            rows = xp.ascontiguousarray(solved.transpose(0, 2, 1))
        return rows, ~(sound & xp.isfinite(rows).all(axis=2).all(axis=1))

    def _routine(self, name: str, stack: Array) -> Any:
        return getattr(self._cusolver, ("s" if stack.dtype == np.float32 else "d") + name)

    def _factorise_batched(self, stack: Array, status: Array) -> None:
        xp = self._xp
        count, width, _ = stack.shape
        first, step = stack.data.ptr, width * width * stack.itemsize
        pointers = xp.arange(first, first + count * step, step, dtype=np.uintp)
        handle = xp.cuda.device.get_cusolver_handle()
        self._routine("potrfBatched", stack)(
            handle, FILL_MODE, width, pointers.data.ptr, width, status.data.ptr, count
        )

    def _factorise_on_streams(self, stack: Array, status: Array) -> None:
        """One factorisation cannot fill a GPU, so several overlap, as in the paper."""
        xp = self._xp
        count, width, _ = stack.shape
        potrf = self._routine("potrf", stack)
        with self._lock:
            while len(self._lanes) < min(count, STREAMS):
                self._lanes.append((xp.cuda.Stream(non_blocking=True), self._cusolver.create()))
            lanes = self._lanes[:count]
            size = self._routine("potrf_bufferSize", stack)(
                lanes[0][1], FILL_MODE, width, stack.data.ptr, width
            )
            # CuPy's pool reuses memory in the order of the stream that allocated it. So this is
            # allocated on the main stream, and held until that stream has waited for the others.
            workspaces = [xp.empty(size, stack.dtype) for _ in lanes]
            main = xp.cuda.get_current_stream()
            ready = main.record()
            try:
                for lane, (stream, handle) in enumerate(lanes):
                    stream.wait_event(ready)
                    work = workspaces[lane].data.ptr
                    with stream:
                        for i in range(lane, count, len(lanes)):
                            matrix, report = stack[i].data.ptr, status[i:].data.ptr
                            potrf(handle, FILL_MODE, width, matrix, width, work, size, report)
            finally:
                for stream, _ in lanes:
                    main.wait_event(stream.record())
