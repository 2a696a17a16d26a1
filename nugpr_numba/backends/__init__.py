"""The devices that the algorithms run on, and the choice between them."""

import os

from joblib import cpu_count

from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import DeviceError

# Set by joblib in its workers and by batch schedulers, so that processes do not fight. It is read
# once, as OpenMP reads it: a local Dask cluster later sets it to 1 in the process that starts it.
_ALLOWED_THREADS = os.environ.get("OMP_NUM_THREADS", "")


def thread_count(n_jobs: int | None) -> int:
    """All the cores that this process may use by default; -2 leaves one free, as in joblib."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    if n_jobs is None and _ALLOWED_THREADS.isdigit() and int(_ALLOWED_THREADS):
        return min(int(_ALLOWED_THREADS), cpu_count())
    return max(cpu_count() + 1 + (n_jobs or -1), 1)


def select_backend(device: str, n_jobs: int | None) -> Backend:
    """Backends are imported here, so that importing the package loads neither Numba nor CUDA."""
    if device != "cpu":
        from nugpr_numba.backends.cuda import load_backend

        try:
            return load_backend()
        except DeviceError:
            if device == "cuda":
                raise
    from nugpr_numba.backends.cpu import CpuBackend

    return CpuBackend(thread_count(n_jobs))
