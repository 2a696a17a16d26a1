"""The CUDA backend. Importing this module loads neither CuPy nor Numba's CUDA target."""

import ctypes
import os
import sys
import threading
import traceback
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import find_spec

from nugpr_numba.backends.cuda.memory import is_out_of_memory
from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import DeviceError, DeviceWarning, warn

DRIVER_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
INSTALL = 'run pip install ".[gpu]" in a clone of nugpr_numba (".[gpu-cuda13]" for CUDA 13)'
# Without numba-cuda, `numba.cuda` still imports, but as Numba's deprecated built-in target.
PACKAGES = {"cupy": "cupy-cuda12x", "numba_cuda": "numba-cuda"}
_COMPILER_PACKAGES = ("numpy", "numba", "numba-cuda", "cuda-core", "cuda-bindings")


@dataclass
class _Fault:
    """Why a GPU that is there cannot be used. An exception would keep its caller's data alive."""

    reason: str
    traceback: str
    is_reported: bool = False


_lock = threading.Lock()


def load_backend() -> Backend:
    """The backend of the first visible GPU, or a `DeviceError` that says what is missing."""
    try:
        with _lock:
            missing = _what_is_missing()
            if missing:
                raise DeviceError(missing)
            outcome = _start_backend()
    except DeviceError as error:
        raise _refusal(str(error)) from error.__cause__
    if isinstance(outcome, _Fault):
        refusal = _refusal(outcome.reason)
        refusal.add_note(f"The self-test failed here:\n{outcome.traceback}")
        raise refusal
    return outcome


def _refusal(reason: str) -> DeviceError:
    return DeviceError(f'No GPU can be used: {reason} Or pass device="cpu".')


def warn_once_of_fault() -> None:
    """Warn if a GPU and its packages are there, and have failed their self-test for good."""
    with _lock:
        outcome = _start_backend() if _start_backend.cache_info().currsize else None
        if not isinstance(outcome, _Fault) or outcome.is_reported:
            return
        outcome.is_reported = True
    warn(
        DeviceWarning,
        f"The CPU is used, because {outcome.reason} "
        'Pass device="cuda" for the traceback, or device="cpu" to leave the GPU alone.',
    )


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
def _start_backend() -> Backend | _Fault:
    """The outcome is remembered, unless the GPU was only full, and may pass the next time."""
    try:
        from nugpr_numba.backends.cuda.backend import CudaBackend
        from nugpr_numba.backends.cuda.libraries import load_libraries
        from nugpr_numba.backends.cuda.probe import prove

        backend = CudaBackend(load_libraries())
        prove(backend)
    except Exception as error:  # Each layer, from the driver to cuSOLVER, has its own error types.
        if is_out_of_memory(error):
            raise DeviceError(
                "the GPU is too full for its self-test. nvidia-smi shows what holds its memory."
            ) from error
        return _Fault(_diagnosis(error), traceback.format_exc())
    return backend


def _diagnosis(error: Exception) -> str:
    detail = f"{type(error).__name__}: {str(error).strip()}"
    if "nvvm" in detail.lower() and "NotFound" in type(error).__name__:
        return (
            f"CUDA's compiler, libNVVM, was not found ({detail}). Set CUDA_HOME to the folder of "
            f"a CUDA toolkit, or {INSTALL}."
        )
    if isinstance(error, ImportError):
        return f"a CUDA package cannot be imported ({detail}). To install them all, {INSTALL}."
    return (
        f"the GPU failed its self-test ({detail}), with {_versions()}. "
        f"For packages that work together, {INSTALL}."
    )


def _versions() -> str:
    found = []
    for package in _COMPILER_PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return ", ".join(found)


def forget_device() -> None:
    _what_is_missing.cache_clear()
    _start_backend.cache_clear()


if sys.platform != "win32":
    # A forked process cannot use its parent's GPU. If it asks the driver again, it is told so.
    os.register_at_fork(after_in_child=forget_device)
