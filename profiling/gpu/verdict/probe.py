"""The first jobs: what is installed, and whether there is a GPU that passes the self-test."""

import argparse
import ctypes
import shutil
import subprocess
from contextlib import suppress
from importlib import metadata

import nugpr_numba
from nugpr_numba.backends import select_backend
from profiling.gpu.verdict import records

_PACKAGES = "numba-cuda cupy-cuda12x cupy-cuda13x cuda-bindings cuda-core nvidia-nvvm nvtx"


def _count_gpus() -> int:
    """The driver is asked directly, so that a fault of the package cannot hide a GPU."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    if driver.cuInit(0) == 0:
        driver.cuDeviceGetCount(ctypes.byref(count))
    return count.value


def _name_gpus() -> list[str]:
    if shutil.which("nvidia-smi") is None:
        return []
    query = "--query-gpu=name,compute_cap,memory.total,driver_version"
    command = ["nvidia-smi", query, "--format=csv,noheader"]
    return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()


def _describe() -> None:
    from profiling.harness.runner import machine  # It is slow to import.

    # A checkout that is not installed has no metadata.
    parts = [machine(), f"nugpr_numba {nugpr_numba.__version__}"]
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            parts.append(f"{package} {metadata.version(package)}")
    records.write({"description": "; ".join([*_name_gpus(), ", ".join(parts)])})


def _find_gpu() -> None:
    if _count_gpus():
        return
    records.write({"has_gpu": False})
    try:
        select_backend("cuda", None)
    except nugpr_numba.DeviceError as error:  # It says what to install.
        raise SystemExit(str(error)) from None


def _self_test() -> None:
    backend = select_backend("cuda", None)
    # A GPU has passed by now, but the emulator is loaded without the test.
    from nugpr_numba.backends.cuda.probe import prove

    prove(backend)


def main() -> None:
    tasks = {"describe": _describe, "find-gpu": _find_gpu, "self-test": _self_test}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    tasks[parser.parse_args().task]()


if __name__ == "__main__":
    main()
