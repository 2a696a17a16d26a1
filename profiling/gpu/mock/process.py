"""A new process that has the mock device, and what is watched in it beyond the driver's calls."""

import os
import pickle
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

from profiling.gpu.mock import driver
from profiling.gpu.mock.ledger import ledger
from profiling.gpu.starts import CHECKOUT

_OPERATIONS_A_VALUE = 30  # A kernel's formula is taken to cost this, besides its distance.


def _values(points: Any, pairs: int) -> tuple[int, int]:
    return points.itemsize, pairs * (3 * points.shape[1] + _OPERATIONS_A_VALUE)


# The precision and the floating-point operations of our own dense work, from a launch's arguments.
_ARITHMETIC: dict[str, Callable[..., tuple[int, int]]] = {
    "dense_covariance": lambda *a: _values(a[2], a[-1].size),
    "indexed_covariance": lambda *a: _values(a[2], a[-1].size),
    "tiled_product": lambda *a: _values(a[2], len(a[2]) * len(a[3])),
    "fused_product": lambda *a: _values(a[1], len(a[1]) * len(a[2])),
    "gradient_contraction": lambda *a: _values(a[2], a[4].size),
    "filter_rows": lambda *a: (a[0].itemsize, 2 * a[0].size * a[2].shape[1]),
    "solve_blocks": lambda *a: (a[0].itemsize, 3 * a[0].size * a[3].shape[1]),
}
launched: set[Any] = set()  # Numba's dispatchers of those of our CUDA kernels that have run


def _watch_our_code() -> None:
    from numba.core import event

    from nugpr_numba.backends.cuda import probe
    from nugpr_numba.backends.cuda.backend import CudaBackend
    from nugpr_numba.backends.cuda.launch import Launcher

    real_launch, real_annotate = Launcher.__call__, CudaBackend.annotate

    def launch(self: Any, kernel: Any, grid: Any, block: Any, *arguments: Any) -> None:
        launched.add(kernel)
        if (name := kernel.py_func.__name__) in _ARITHMETIC:
            ledger.compute(*_ARITHMETIC[name](*arguments), is_library=False)
        real_launch(self, kernel, grid, block, *arguments)

    @contextmanager
    def annotate(self: Any, label: str) -> Iterator[None]:
        with real_annotate(self, label), ledger.range(label):
            yield

    def suppress_errors(prove: Callable[[Any], None]) -> Callable[[Any], None]:
        def run(backend: Any) -> None:
            with suppress(probe.WrongResult):
                prove(backend)

        return run

    class CountCompilations(event.Listener):
        """A fit on a GPU also runs a little compiled code on the host."""

        def on_start(self, _: Any) -> None:
            ledger.totals["compilations"] += 1

        def on_end(self, _: Any) -> None:
            pass

    mock.patch.object(Launcher, "__call__", launch).start()
    mock.patch.object(CudaBackend, "annotate", annotate).start()
    # The self-test runs on the mock device too, but cannot be held to its answers.
    mock.patch.object(probe, "prove", suppress_errors(probe.prove)).start()
    event.register("numba:compile", CountCompilations())


def on_mock_device(function: Callable[[], Any], environment: Mapping[str, str] = {}) -> Any:
    """Return what ``function`` returns in a new process. Both must be things that pickle."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.pickle")
        path.write_bytes(pickle.dumps(function))
        code = f"from {__name__} import serve; serve({str(path)!r})"
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=CHECKOUT,
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"The run on the mock device failed:\n{done.stderr}")
        return pickle.loads(path.read_bytes())


def serve(path: str) -> None:
    """Run the job in this file, and leave its result in the same file."""
    status = 1
    try:
        driver.plug_in()
        _watch_our_code()
        result = pickle.loads(Path(path).read_bytes())()
        Path(path).write_bytes(pickle.dumps(result))
        status = int(ledger.totals["refused_calls"] > 0)
    except BaseException:
        traceback.print_exc()
    sys.stderr.flush()
    os._exit(status)
