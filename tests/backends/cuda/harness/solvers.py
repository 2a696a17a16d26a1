"""Stand-ins for CUDA's streams, for cuSOLVER's Cholesky, and for CuPy's triangular solve."""

import ctypes
import itertools
import re
import threading
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import cupy
import cupyx.scipy.linalg
import numpy as np
from scipy.linalg import get_lapack_funcs

from tests.backends.cuda.harness.arrays import (
    DeviceArray,
    ledger,
    real_signature,
    signature_in,
    unwrap,
)

PRECISIONS = {"s": np.float32, "d": np.float64}
WORKSPACE_ENTRIES = 7

_handles = itertools.count(100)
_thread = threading.local()


class Stream:
    """Work on a side stream is held back until the main stream waits for it.

    So a missing join leaves the work undone, and a missing fork is an error.
    """

    def __init__(self, null=False, non_blocking=False):
        self.ptr = 0 if null else next(_handles)
        self.has_forked = False
        self.queued = []

    def __enter__(self):
        self._previous, _thread.stream = current_stream(), self
        return self

    def __exit__(self, *_):
        _thread.stream = self._previous

    def submit(self, work):
        if self is MAIN_STREAM:
            work()
        else:
            assert self.has_forked, "a side stream may run ahead of the work that makes its input"
            ledger["side_stream_calls"] += 1
            self.queued.append(work)

    def record(self):
        event, self.queued, self.has_forked = self.queued, [], False
        return event

    def wait_event(self, event):
        self.has_forked = True
        for work in event:
            self.submit(work)

    def synchronize(self):
        ledger["stalls"] += 1


MAIN_STREAM = Stream(null=True)


def current_stream():
    return getattr(_thread, "stream", MAIN_STREAM)


def _memory_at(address, dtype, *shape):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def factorise_silently(matrix):
    """Cholesky in the lower triangle, as unhelpful as cuSOLVER may be. Returns its status.

    The other triangle is left as it was, a failure leaves a plausible factor, and NaN goes unseen.
    """
    factor, status = get_lapack_funcs("potrf", [matrix])(matrix, lower=True, clean=False)
    if np.isnan(np.tril(matrix)).any():
        matrix[-1, -1], status = np.nan, 0
    else:
        matrix[...] = np.eye(len(matrix)) if status else factor
    return status


@cache
def _cusolver_signature(name):
    """Read from CuPy's binary, which cannot be imported without cuSOLVER itself."""
    binary = Path(find_spec("cupy_backends.cuda.libs.cusolver").origin).read_bytes()
    return signature_in(re.search(rf"\0({name}\([\w ,]*\))".encode(), binary)[1].decode())


class Cusolver:
    """Takes raw addresses, by the parameter names of the real bindings."""

    def __getattr__(self, name):
        if name == "create":
            routine = _handles.__next__
        else:
            routine = partial(getattr(type(self), f"_{name[1:]}"), PRECISIONS[name[0]])

        def call(*arguments):
            assert all(type(argument) is int for argument in arguments)
            ledger["calls"] += 1
            return routine(**_cusolver_signature(name).bind(*arguments).arguments)

        return call

    @staticmethod
    def _potrf_bufferSize(dtype, handle, uplo, n, A, lda):
        return WORKSPACE_ENTRIES

    @staticmethod
    def _potrf(dtype, handle, uplo, n, A, lda, work, lwork, devInfo):
        assert lwork >= WORKSPACE_ENTRIES
        current_stream().submit(partial(_factorise_at, dtype, uplo, n, A, lda, devInfo))

    @staticmethod
    def _potrfBatched(dtype, handle, uplo, n, Aarray, lda, infoArray, batchSize):
        for i, address in enumerate(_memory_at(Aarray, np.uintp, batchSize).tolist()):
            current_stream().submit(
                partial(_factorise_at, dtype, uplo, n, address, lda, infoArray + 4 * i)
            )


def _factorise_at(dtype, fill_mode, size, address, stride, status_address):
    by_rows = _memory_at(address, dtype, size, stride)[:, :size]
    # cuSOLVER reads by columns, so its upper triangle is the lower one here.
    is_upper = fill_mode == cupy.cuda.cublas.CUBLAS_FILL_MODE_UPPER
    status = factorise_silently(by_rows if is_upper else by_rows.T)
    _memory_at(status_address, np.int32, 1)[0] = status


def solve_triangular(*arguments, **keywords):
    """Batched without broadcasting, blind to the other triangle, and returned as a transpose."""
    given = real_signature(cupyx.scipy.linalg.solve_triangular).bind(*arguments, **keywords)
    given.apply_defaults()
    a, b, trans, lower = (unwrap(given.arguments[name]) for name in ("a", "b", "trans", "lower"))
    if a.shape[:-2] != b.shape[:-2]:
        raise ValueError("incompatible batch count")
    ledger["calls"] += 1
    result = np.empty((*b.shape[:-2], b.shape[-1], b.shape[-2]), a.dtype).swapaxes(-1, -2)
    trtrs = get_lapack_funcs("trtrs", [a])
    for i in np.ndindex(a.shape[:-2]):
        solution, status = trtrs(a[i], b[i], lower=lower, trans=int(trans not in (0, "N")))
        result[i] = np.inf if status else solution
    return DeviceArray(result)
