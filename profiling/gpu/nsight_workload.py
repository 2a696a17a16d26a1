"""Work for Nsight to capture. It runs twice, and only the second run is in the capture range."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from nugpr_numba import NuGPR
from nugpr_numba.backends import select_backend
from nugpr_numba.backends.interface import Backend
from nugpr_numba.datasets import make_3d
from nugpr_numba.errors import DeviceError
from profiling.gpu.nsight_kernels import launch_every_kernel
from profiling.gpu.verdict.settings import PAPER_ROWS


def _paper(backend: Backend, rows: int) -> None:
    data = make_3d(rows)
    model = NuGPR.paper(max_iter=2, device=backend.name, verbose=False)
    model.fit(data.X, data.y, clusters=data.clusters, representatives=data.representatives)
    model.predict(data.X_test, return_std=True)


def _default(backend: Backend, rows: int) -> None:
    data = make_3d(rows)
    model = NuGPR(device=backend.name, verbose=False).fit(data.X, data.y)
    model.predict(data.X_test, return_std=True)


WORKLOADS = {"paper": _paper, "default": _default, "kernels": launch_every_kernel}


@contextmanager
def _capture_range(backend: Backend) -> Iterator[None]:
    runtime = backend.xp.cuda.runtime
    runtime.deviceSynchronize()
    runtime.profilerStart()
    try:
        yield
        runtime.deviceSynchronize()
    finally:
        runtime.profilerStop()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m profiling.gpu.nsight_workload", description=__doc__
    )
    parser.add_argument(
        "workload",
        choices=WORKLOADS,
        help="two epochs of Algorithm 1 or a default fit, with predictions; or each kernel once",
    )
    parser.add_argument("--rows", type=int, default=PAPER_ROWS, help="default: %(default)s")
    options = parser.parse_args(argv)
    try:
        backend = select_backend("cuda", None)
    except DeviceError as error:
        print(error, file=sys.stderr)
        return 1
    work = partial(WORKLOADS[options.workload], backend, options.rows)
    with backend.session():
        work()  # Compiles the kernels, and fills CuPy's memory pool.
        with _capture_range(backend):
            work()
    return 0


if __name__ == "__main__":
    sys.exit(main())
