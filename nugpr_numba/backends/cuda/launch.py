"""Launching Numba kernels on CuPy's arrays, in CuPy's stream."""

import threading
import weakref
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.cuda.jit.common import THREADS, WARP, cuda
from nugpr_numba.backends.cuda.memory import DeviceMemory
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array

config: Any = numba.config  # Its settings are made at run time, where mypy cannot see them.

MAX_GRID_HEIGHT = 65_535  # CUDA's limit on a grid's second and third dimensions.

# CuPy calls the default stream 0, which DLPack forbids; CUDA also knows it by this handle.
LEGACY_STREAM = 1


def ceil_div(total: int, size: int) -> int:
    return -(-total // size)


def lane_block(columns: int) -> tuple[int, int]:
    """A thread block for a C-ordered array, in which a warp reads consecutive addresses.

    Its first dimension runs along a row and is no wider than it needs to be; the second runs down.
    """
    lanes = min(WARP, 1 << max(columns - 1, 0).bit_length())
    return lanes, THREADS // lanes


class Launcher:
    def __init__(self, xp: Any, memory: DeviceMemory) -> None:
        self.xp, self._memory = xp, memory
        self._lock = threading.Lock()
        self._streams: dict[int, Any] = {}
        self._tables: dict[tuple[int, np.dtype], Array] = {}

    def __call__(
        self, kernel: Any, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        """Queue ``kernel``. Arrays must be C-contiguous, or Numba compiles a slower variant."""
        if 0 in grid:
            return
        pointer = self.xp.cuda.get_current_stream().ptr or LEGACY_STREAM
        with self._lock:
            if pointer not in self._streams:
                self._streams[pointer] = cuda.external_stream(pointer)
            # Small data makes small grids, and Numba's warning about them is of no use to a user.
            warns = config.CUDA_LOW_OCCUPANCY_WARNINGS
            config.CUDA_LOW_OCCUPANCY_WARNINGS = 0
            try:
                configured = kernel[grid, block, self._streams[pointer]]
            finally:
                config.CUDA_LOW_OCCUPANCY_WARNINGS = warns
        known = len(kernel.overloads)
        configured(*arguments)
        self._memory.has_garbage |= len(kernel.overloads) > known

    def over(self, shape: tuple[int, int], kernel: Any, *arguments: Any) -> None:
        """Queue ``kernel`` in a `lane_block`, with a thread for each entry of this shape."""
        block = lane_block(shape[1])
        self(
            kernel, (ceil_div(shape[0], block[1]), ceil_div(shape[1], block[0])), block, *arguments
        )

    def describe(self, kernel: FlatKernel, dtype: DTypeLike) -> tuple[Array, int]:
        """The kernel's table and its number of columns, which the CUDA kernels take first.

        The table is uploaded once for each kernel and precision.
        """
        key = id(kernel), np.dtype(dtype)
        if key not in self._tables:  # Two threads may both upload it, which does no harm.
            self._tables[key] = self.xp.asarray(np.ascontiguousarray(kernel.table, dtype))
            weakref.finalize(kernel, self._forget, key).atexit = False
        return self._tables[key], kernel.weights.shape[1]

    def _forget(self, key: tuple[int, np.dtype]) -> None:
        """A table may lie in a large block of the pool, which cannot be given back until now."""
        self._tables.pop(key, None)
        self._memory.release()
