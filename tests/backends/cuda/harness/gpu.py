"""The emulated GPU. Numba types, compiles, links and marshals each launch as it would for a device.

Only the driver is replaced: its context, its loading of a module, and its launch.
"""

import ctypes
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from unittest import mock

from numba.cuda import codegen, dispatcher
from numba.cuda.cudadrv import devices, driver

from nugpr_numba.backends.cuda.backend import CudaBackend
from profiling.gpu.nsight_commands import describe_kernel
from tests.backends.cuda.harness import executor, solvers
from tests.backends.cuda.harness.arrays import DeviceArray
from tests.backends.cuda.harness.namespace import make_libraries

CAPABILITY = (8, 6)
MAX_GRID = (2**31 - 1, 65_535, 65_535)
MAX_THREADS = 1024


def _check_arguments(arguments):
    for argument in arguments:
        if isinstance(argument, DeviceArray):
            assert argument.flags.c_contiguous, "a strided array compiles a slower kernel"
            assert argument.size, "an empty array has no address"
        elif type(argument) is not int:
            # Numba would copy a host array there and back, and take a float as float64.
            raise TypeError(f"a kernel was passed a {type(argument).__name__}")


class EmulatedGpu:
    def __init__(self, free_bytes=1 << 30, device=None):
        self.seeks_races = True  # Whether each launch is also run with its threads in reverse.
        self.free_bytes = free_bytes
        self.launches = Counter()  # By kernel name.
        self.compiled = set()  # Numba's kernels, one for each signature that was launched.
        self.libraries = make_libraries(lambda: self.free_bytes, device)
        self.backend = CudaBackend(self.libraries)
        self._lock = threading.Lock()

    @contextmanager
    def plugged_in(self):
        """Under this, Numba has a device and ``NuGPR(device="cuda")`` gets this backend."""
        context = SimpleNamespace(
            device=SimpleNamespace(id=0, compute_capability=CAPABILITY),
            create_external_stream=partial(driver.Context.create_external_stream, None),
        )
        numba_launch = dispatcher._Kernel.launch

        def launch(kernel, arguments, *configuration):
            flat = [each for a in arguments for each in (a if isinstance(a, tuple) else [a])]
            _check_arguments(flat)
            with self._lock:
                self._arrays = [a.memory for a in flat if isinstance(a, DeviceArray)]
                self.launches[describe_kernel(kernel.entry_name)[0]] += 1
                self.compiled.add(kernel)
                numba_launch(kernel, arguments, *configuration)

        conditioning_sets = [
            mock.patch.object(devices._runtime, "get_or_create_context", lambda _: context),
            mock.patch.object(devices._runtime, "ensure_context", nullcontext),
            mock.patch.object(codegen.CUDACodeLibrary, "get_cufunc", _load_function),
            mock.patch.object(dispatcher._Kernel, "launch", launch),
            mock.patch.object(dispatcher, "launch", self._run_grid),
            mock.patch("nugpr_numba.backends.cuda.load_backend", lambda: self.backend),
        ]
        with ExitStack() as stack:
            for patch in conditioning_sets:
                stack.enter_context(patch)
            yield self

    def _run_grid(self, stream, config, ptx, *parameters):
        # DLPack knows CuPy's stream 0 as 1, and CuPy warns of a 0.
        assert int(stream.handle) == (solvers.current_stream().ptr or 1), "not CuPy's stream"
        assert all(size <= most for size, most in zip(config.grid, MAX_GRID, strict=True))
        assert config.block[0] * config.block[1] * config.block[2] <= MAX_THREADS
        words = [p.value if isinstance(p, ctypes.c_int64) else p for p in parameters]
        run = executor.run_in_both_orders if self.seeks_races else executor.run
        run(ptx, config.grid, config.block, words, self._arrays)


def _load_function(library):
    assert not library._lto, "a device would run other code than this PTX"
    library.get_cubin()  # Numba's cache then gets just what it would get on a device.
    return SimpleNamespace(kernel=library.get_asm_str(), module=SimpleNamespace(initialized=True))
