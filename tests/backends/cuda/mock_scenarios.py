"""What `test_mock_device.py` asks of the real CuPy and numba-cuda. Each runs on the mock device."""

import gc
import warnings
from functools import partial
from unittest import mock

import numpy as np
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nugpr_numba import NuGPR
from nugpr_numba.backends import select_backend
from nugpr_numba.backends.cuda import forget_device, load_backend
from nugpr_numba.datasets import make_1d
from nugpr_numba.errors import DeviceError, MemoryLimitError
from profiling.gpu.mock import algebra
from profiling.gpu.mock.driver import device
from profiling.gpu.mock.ledger import ledger
from profiling.gpu.mock.replay import replay
from profiling.gpu.timing import OursOnDevice
from profiling.harness.runs import Problem

KERNEL = Matern(1.0) + WhiteKernel(0.1)
DENSE_ROWS = 3000
FACTOR_BYTES = 8 * DENSE_ROWS**2


def paper_fit():
    data = make_1d(200)
    with warnings.catch_warnings(action="ignore"):  # Two epochs do not converge.
        model = NuGPR.paper(max_iter=2, device="cuda")
        model.fit(data.X, data.y, data.clusters, data.representatives)
    return [entry["cg_iterations"] for entry in model.history_]


def every_question():
    data = make_1d(150)
    for settings in ({}, {"dense_limit": 0}):
        model = NuGPR(KERNEL, optimizer=None, device="cuda", **settings).fit(data.X, data.y)
        model.predict(data.X_test, return_cov=True)
        model.predict_gradient(data.X_test, return_std=True)
        model.predict_loo()


def replayed(work, tape):
    """The result of the work, what it asked of the device, and each of its NVTX ranges."""
    backend = load_backend()
    ledger.ranges.clear()
    with ledger.watch() as totals:
        return replay(work, backend, tape), totals, ledger.ranges[:]


def dense_fit(on):
    """A dense fit decides nothing by what it reads from the device, so it needs no tape."""
    data = make_1d(DENSE_ROWS)
    return NuGPR(KERNEL, optimizer=None, device=on).fit(data.X, data.y)


def memory_of_a_model():
    """The peak of a dense fit, what is held after a prediction, and what outlives the model."""
    gc.collect()
    gc.disable()  # The memory must come back at once, and not at some later collection.
    load_backend().release_memory()
    with ledger.watch():
        model = dense_fit("cuda")
    peak = ledger.peak_bytes
    model.predict(np.zeros((1400, 1)), return_std=True)
    held = ledger.held_bytes
    del model
    gc.enable()
    return peak, held, ledger.held_bytes


def memory_of_a_call():
    backend = load_backend()
    with backend.session():
        with backend.session():
            backend.xp.empty(1 << 30, np.uint8)
        during = ledger.held_bytes
    return during, ledger.held_bytes


def reported_megabytes():
    contestant = OursOnDevice(kernel=KERNEL, optimizer=None, device="cuda")
    contestant.fit(Problem(**vars(make_1d(DENSE_ROWS))))
    return contestant.details()["device_mb"]


def with_memory(size, work):
    """What the work returns or raises on a GPU that has only so much memory free."""
    load_backend().release_memory()
    whole, device.memory_bytes = device.memory_bytes, int(size)
    try:
        return work()
    except (DeviceError, MemoryLimitError) as error:
        return f"{type(error).__name__}: {error}"
    finally:
        device.memory_bytes = whole


def chosen(on):
    return select_backend(on, 1).name


def first_use_of_a_full_gpu():
    def choose_anew():
        forget_device()
        return chosen("auto")

    return with_memory(0, choose_anew), chosen("auto")


def gpu_that_fills_up(on):
    """The GPU has room when it is chosen, and another program then takes that."""
    backend = load_backend()

    def take_the_memory(*_):
        device.memory_bytes = 0
        return type(backend).covariance(backend, *_)

    backend.covariance = take_the_memory
    try:
        return with_memory(1 << 30, lambda: dense_fit(on).device_)
    finally:
        del backend.covariance


def library_without_memory(on):
    """cuBLAS itself returns the status, so that the error is the one that CuPy makes of it."""
    with mock.patch.object(algebra, "status", algebra.ALLOC_FAILED):
        return with_memory(1 << 30, lambda: dense_fit(on).device_)


def factorisations(count, width):
    """The library calls that factorise so many equal blocks, and the waits that it takes."""
    backend, before = load_backend(), ledger.launches.copy()
    with backend.session(), ledger.watch() as totals:
        backend._invert([backend.xp.empty((count, width, width))])
    calls = {name: n for (kind, name), n in (ledger.launches - before).items() if kind == "library"}
    return calls, totals["synchronisations"]


def run_all(paper_tape, question_tape):
    return {
        "paper": replayed(paper_fit, paper_tape),
        "questions": replayed(every_question, question_tape),
        "memory": memory_of_a_model(),
        "temporaries": memory_of_a_call(),
        "reported megabytes": reported_megabytes(),
        "too little": with_memory(1.9 * FACTOR_BYTES, partial(dense_fit, "cuda")),
        "just enough": with_memory(2.02 * FACTOR_BYTES, lambda: dense_fit("cuda").device_),
        "nearly full": with_memory(100 << 20, lambda: (chosen("auto"), chosen("cuda"))),
        "fills up": (gpu_that_fills_up("auto"), gpu_that_fills_up("cuda")),
        "cuBLAS is full": (library_without_memory("auto"), library_without_memory("cuda")),
        "full at first": first_use_of_a_full_gpu(),
        "batches": [factorisations(16, 512), factorisations(5, 1600)],
    }
