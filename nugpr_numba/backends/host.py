"""The part of the backend interface that is the same wherever the arrays are NumPy's."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba._utils import memory
from nugpr_numba.backends.blas import blas_limit
from nugpr_numba.backends.columnwise import Formula, Operands


def plain(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Contiguous and writable, since Numba compiles again for any other kind of array."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.behaved else array.copy()


class HostBackend:
    """See `nugpr_numba.backends.interface.Backend` for what each method does."""

    name = "cpu"
    xp: Any = np
    check_interval = 1
    has_own_memory = False
    has_slow_float64 = False
    factor_copies = 1
    widest_factor = sys.maxsize

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def session(self) -> AbstractContextManager[Any]:
        return blas_limit.held()

    def annotate(self, label: str) -> AbstractContextManager[Any]:
        return nullcontext()

    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        return plain(array, dtype)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return np.asarray(array)

    def fetch(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(array) for array in arrays]

    def release_memory(self) -> None:
        """NumPy has already given it back."""

    def free_bytes(self) -> int:
        return memory.available_bytes()

    def chunk_bytes(self) -> int:
        return 64 * 2**20  # Fixed, so that results do not depend on what else is running.

    def extra_budget(self, dtype: DTypeLike) -> float:
        return 0.0

    def columnwise(
        self, formula: Formula, vectors: Operands, columns: Operands
    ) -> tuple[Operands, Operands]:
        return formula(vectors, columns)

    def column_dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", left, right, dtype=np.float64)
