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
INSTALL = 'run pip install ".[gpu]" in a clone of nugpr_numba'
# Without numba-cuda, `numba.cuda` still imports, but as Numba's deprecated built-in target.
PACKAGES = {"cupy": "cupy-cuda12x", "numba_cuda": "numba-cuda"}

_lock = threading.Lock()


def load_backend() -> Backend:
    """The backend of the first visible GPU, or a `DeviceError` that says what is missing."""
    with _lock:
        outcome = _load_once()
    if isinstance(outcome, str):
        raise DeviceError(f'No GPU can be used: {outcome} Or pass device="cpu".')
    return outcome


@cache
def _load_once() -> Backend | str:
    """A failure is remembered too, because ``device="auto"`` asks on every fit.

    Only its text is, since a traceback would keep the caller's model and data alive.
    """
    try:
        driver = _load_driver()
        _require_packages()  # First, because waking the driver is slow, and cannot be undone.
        _require_device(driver)
        return _start_backend()
    except DeviceError as error:
        return str(error)


if sys.platform != "win32":
    # A forked process cannot use its parent's GPU. Asked again, the driver says so.
    os.register_at_fork(after_in_child=_load_once.cache_clear)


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


def _start_backend() -> Backend:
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
            f"Check that nvidia-smi reports CUDA 12 or later, and {INSTALL}."
        ) from error
    return backend
