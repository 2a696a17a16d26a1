"""A stand-in for the ``cupy`` module. Every name and call must also be valid in the real one."""

import inspect
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import cupy
import numpy as np

from nugpr_numba.backends.cuda.libraries import Libraries
from profiling.gpu.mock.driver import Device
from tests.backends.cuda.harness import solvers
from tests.backends.cuda.harness.arrays import (
    DeviceArray,
    check_call,
    run,
    run_ufunc,
)


def _asarray(a, dtype=None, order=None):
    if isinstance(a, DeviceArray):
        return run(np.asarray, a, dtype, order)
    return DeviceArray(np.array(a, dtype, order=order or "K"))


def _array(obj, dtype=None):
    return _asarray(obj, dtype).copy()


def _asnumpy(a):
    return a.get() if isinstance(a, DeviceArray) else np.asarray(a)


def _dirty(allocate, *arguments, **keywords):
    """Fresh device memory holds anything. All bits set is NaN, or -1."""
    array = run(allocate, *arguments, **keywords)
    array.memory.fill({"f": np.nan, "b": True}.get(array.dtype.kind, -1))
    return array


def _empty_pinned(shape, dtype):
    return _dirty(np.empty, shape, dtype).memory


def _silently(function, a, *others, **keywords):
    """Where NumPy raises `LinAlgError`, CuPy returns numbers that mean nothing."""
    try:
        return run(function, a, *others, **keywords)
    except np.linalg.LinAlgError:
        identity = np.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a.shape)
        return run(function, DeviceArray(identity), *others, **keywords)


SPECIAL = {
    cupy.array: _array,
    cupy.asarray: _asarray,
    cupy.asnumpy: _asnumpy,
    cupy.empty: partial(_dirty, np.empty),
    cupy.empty_like: partial(_dirty, np.empty_like),
    **{
        getattr(cupy.linalg, name): partial(_silently, getattr(np.linalg, name))
        for name in ("eigh", "eigvalsh", "inv", "solve")
    },
}


class Ufunc:
    def __init__(self, ufunc):
        self._ufunc = ufunc

    def __call__(self, *operands, **keywords):
        return run_ufunc(self._ufunc, "__call__", *operands, **keywords)

    def __getattr__(self, method):
        return partial(run_ufunc, self._ufunc, method)


class Namespace:
    """The names of ``real``, done by the NumPy module ``host`` or by ``overrides``."""

    def __init__(self, real, host=None, **overrides):
        self._real, self._host = real, host
        for name in overrides:
            getattr(real, name)
        vars(self).update(overrides)

    def __getattr__(self, name):
        real = getattr(self._real, name)
        host = None if real is cupy.asnumpy else getattr(self._host, name)
        if inspect.ismodule(real):
            return Namespace(real, host)
        if isinstance(real, type) or not callable(real):
            return real
        if isinstance(host, np.ufunc):
            return Ufunc(host)

        def function(*arguments, **keywords):
            check_call(real, len(arguments), *keywords)
            return SPECIAL.get(real, partial(run, host))(*arguments, **keywords)

        setattr(self, name, function)
        return function


class _Device(nullcontext):
    def __init__(self, device, _):
        super().__init__()
        self.compute_capability = "{}{}".format(*device.capability)
        self.attributes = {
            "MultiProcessorCount": device.multiprocessors,
            "ClockRate": device.kilohertz,
            "SingleToDoublePrecisionPerfRatio": device.float64_slowdown,
        }


def make_libraries(free_bytes, device=None):
    """``free_bytes`` is called for the memory that the device has left."""
    device = device or Device()
    pool = Namespace(
        cupy.cuda.MemoryPool,
        free_bytes=lambda: 0,
        used_bytes=lambda: 0,
        free_all_blocks=lambda: None,
        get_limit=lambda: 0,
    )
    cuda = Namespace(
        cupy.cuda,
        Device=partial(_Device, device),
        Stream=solvers.Stream,
        get_current_stream=solvers.current_stream,
        device=Namespace(cupy.cuda.device, get_cusolver_handle=int, get_cublas_handle=int),
        memory=SimpleNamespace(OutOfMemoryError=cupy.cuda.memory.OutOfMemoryError),
        runtime=Namespace(
            cupy.cuda.runtime,
            memGetInfo=lambda: (free_bytes(), free_bytes()),
            deviceSynchronize=solvers.MAIN_STREAM.synchronize,
            profilerStart=Mock(),
            profilerStop=Mock(),
        ),
    )
    xp = Namespace(cupy, np, ndarray=DeviceArray, cuda=cuda, get_default_memory_pool=lambda: pool)
    return Libraries(xp, solvers.Cublas(), solvers.Cusolver(), _empty_pinned)
