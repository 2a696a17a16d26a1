"""The CUDA backend. Importing this module loads neither CuPy nor Numba's CUDA target."""

import ctypes
import os
import sys
import threading
from functools import cache
from importlib.util import find_spec

from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import DeviceError

DRIVER_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
INSTALL = 'run pip install ".[gpu]" in a clone of nugpr_numba (".[gpu-cuda13]" for CUDA 13)'
# Without numba-cuda, `numba.cuda` still imports, but as Numba's deprecated built-in target.
PACKAGES = {"cupy": "cupy-cuda12x", "numba_cuda": "numba-cuda"}

_lock = threading.Lock()


def load_backend() -> Backend:
    """The backend of the first visible GPU, or a `DeviceError` that says what is missing."""
    try:
        with _lock:
            if missing := _what_is_missing():
                raise DeviceError(missing)
            return _start_backend()
    except DeviceError as error:
        raise DeviceError(f'No GPU can be used: {error} Or pass device="cpu".') from error.__cause__


@cache
def _what_is_missing() -> str:
    """This cannot change while the process runs, and ``device="auto"`` asks on every fit.

    Only the text is remembered, since a traceback would keep the caller's model and data alive.
    """
    try:
        driver = _load_driver()
        _require_packages()  # This comes first, because waking the driver is slow.
        _require_device(driver)
    except DeviceError as error:
        return str(error)
    return ""


def _load_driver() -> ctypes.CDLL:
    try:
        return ctypes.CDLL(DRIVER_LIBRARY)
    except OSError:
        raise DeviceError(
            f"the NVIDIA driver ({DRIVER_LIBRARY}) was not found. On a machine with an NVIDIA GPU, "
            f"install a driver for CUDA 12 or later, then {INSTALL}."
        ) from None


def _require_packages() -> None:
    missing = [package for module, package in PACKAGES.items() if find_spec(module) is None]
    if missing:
        raise DeviceError(f"it needs {' and '.join(missing)}. To install them all, {INSTALL}.")


def _require_device(driver: ctypes.CDLL) -> None:
    """Asks the driver directly, which takes no import and creates no context."""
    count = ctypes.c_int(0)
    status = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    if status or not count.value:
        raise DeviceError(
            f"the NVIDIA driver finds no device (CUDA status {status}). Check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES. A process forked after its parent used the GPU has none."
        )


@cache
def _start_backend() -> Backend:
    """Only a success is remembered. A GPU that fails may just be full, and pass the next time."""
    try:
        from nugpr_numba.backends.cuda.backend import CudaBackend
        from nugpr_numba.backends.cuda.libraries import load_libraries
        from nugpr_numba.backends.cuda.probe import prove

        backend = CudaBackend(load_libraries())
        prove(backend)
    except ImportError as error:
        raise DeviceError(
            f"a CUDA library is missing ({str(error).strip()}). To install them all, {INSTALL}."
        ) from error
    except Exception as error:  # Each layer, from the driver to cuSOLVER, has its own error types.
        raise DeviceError(
            f"the GPU failed its self-test ({type(error).__name__}: {str(error).strip()}). "
            f"Check that nvidia-smi reports free memory and CUDA 12 or later, and {INSTALL}."
        ) from error
    return backend


def forget_device() -> None:
    _what_is_missing.cache_clear()
    _start_backend.cache_clear()


if sys.platform != "win32":
    # A forked process cannot use its parent's GPU. If it asks the driver again, it is told so.
    os.register_at_fork(after_in_child=forget_device)
