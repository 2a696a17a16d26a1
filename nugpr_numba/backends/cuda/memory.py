"""The GPU's memory: how much is free, copying from it, and giving it back."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from nugpr_numba.backends.cuda.libraries import Libraries
from nugpr_numba.backends.interface import Array
from nugpr_numba.errors import MemoryLimitError, NuGPRError

# CuPy's pool may keep this much between calls, so that a loop of small predictions does not
# allocate at every turn. Even that is given back when a model is deleted.
KEPT_BYTES = 64 << 20
_MOST_PINNED_BYTES = 16 << 20  # Beside a larger copy, the wait for it is nothing.

# The driver, the runtime and the libraries allocate outside CuPy's pool. CuPy, Numba and cuda.core
# wrap their statuses in many classes, and all of those quote the status by its name.
_OUT_OF_MEMORY = (
    "CUDA_ERROR_OUT_OF_MEMORY",
    "cudaErrorMemoryAllocation",
    "CUBLAS_STATUS_ALLOC_FAILED",
    "CUSOLVER_STATUS_ALLOC_FAILED",
)
# A library with no room for a new handle reports one of these, which have other causes too.
_NO_HANDLE = (
    "CUBLAS_STATUS_NOT_INITIALIZED",
    "CUSOLVER_STATUS_NOT_INITIALIZED",
    "CUSOLVER_STATUS_INTERNAL_ERROR",
)
_ROOM_FOR_HANDLES = 512 << 20


def _quotes(error: Exception, statuses: tuple[str, ...]) -> bool:
    return any(status in str(error) for status in statuses)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or _quotes(error, _OUT_OF_MEMORY)


class DeviceMemory:
    def __init__(self, libraries: Libraries) -> None:
        self._xp, self._empty_pinned = libraries.cupy, libraries.empty_pinned
        self._process = os.getpid()
        self._lock = threading.RLock()  # The garbage collector may call `release` at any time.
        self._sessions = 0
        # The first launch of a CUDA kernel leaves cycles in Numba that hold on to its arguments.
        self.has_garbage = False

    @contextmanager
    def session(self) -> Iterator[None]:
        with self._lock:
            self._sessions += 1
        try:
            # The current device belongs to the thread, and the caller may have chosen another.
            with self._xp.cuda.Device(0):
                yield
        except Exception as error:
            if not self._means_full(error):
                raise
            raise MemoryLimitError(
                f'The GPU is full ({error}). Free some of it, or pass device="cpu".'
            ) from error
        finally:
            with self._lock:
                self._sessions -= 1
            self.release(KEPT_BYTES)

    def _means_full(self, error: Exception) -> bool:
        if isinstance(error, NuGPRError):  # An inner session or a guard has already explained it.
            return False
        if _quotes(error, _NO_HANDLE):
            with self._xp.cuda.Device(0):
                unclaimed, _ = self._xp.cuda.runtime.memGetInfo()
            return bool(unclaimed < _ROOM_FOR_HANDLES)
        is_from_pool = isinstance(error, self._xp.cuda.memory.OutOfMemoryError)
        return is_from_pool or _quotes(error, _OUT_OF_MEMORY)

    def release(self, kept_bytes: int = 0) -> None:
        """Empty the pools, unless work is going on that will use them again."""
        if self._sessions or os.getpid() != self._process:  # A forked process has no GPU.
            return
        with self._xp.cuda.Device(0):
            pool = self._xp.get_default_memory_pool()
            if kept_bytes and self.has_garbage and pool.used_bytes() > kept_bytes:
                self.has_garbage = False
                gc.collect()
            if pool.free_bytes() > kept_bytes:
                pool.free_all_blocks()
                self._xp.get_default_pinned_memory_pool().free_all_blocks()

    def free_bytes(self) -> int:
        unclaimed, _ = self._xp.cuda.runtime.memGetInfo()
        pool = self._xp.get_default_memory_pool()
        free = unclaimed + pool.free_bytes()
        limit = pool.get_limit()  # It is zero unless the user has set one.
        return min(free, max(limit - pool.used_bytes(), 0)) if limit else free

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        """A copy into pinned memory is only queued, so one wait serves all of them."""
        if sum(array.nbytes for array in arrays) > _MOST_PINNED_BYTES:
            return [self._xp.asnumpy(array) for array in arrays]
        # The sources must outlive the wait, since a strided array is copied on the device first.
        sources = [self._xp.asarray(array, order="C") for array in arrays]
        copies = [self._empty_pinned(array.shape, array.dtype) for array in sources]
        for source, copy in zip(sources, copies, strict=True):
            source.get(out=copy, blocking=False)
        self._xp.cuda.get_current_stream().synchronize()
        return [copy.copy() for copy in copies]  # A model must not hold on to pinned memory.
