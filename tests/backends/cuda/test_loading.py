"""Choosing the device on a machine that lacks the driver, a GPU, a package or a library."""

import gc
import os
import subprocess
import sys
import weakref
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from nugpr_numba import NuGPR
from nugpr_numba.backends import cuda, select_backend
from nugpr_numba.backends.cuda import load_backend
from nugpr_numba.errors import DeviceError
from tests.backends.cuda.requirements import require_toolchain

X = np.linspace(0, 1, 20)[:, None]
y = np.sin(6 * X[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=20)


@pytest.fixture(autouse=True)
def forget_the_outcome():
    cuda.forget_device()
    yield
    cuda.forget_device()


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr(cuda, "DRIVER_LIBRARY", "no-such-driver")


@pytest.fixture
def driver(monkeypatch):
    """One that reports a single GPU."""

    def count_devices(reference):
        reference._obj.value = 1
        return 0

    driver = SimpleNamespace(cuInit=mock.Mock(return_value=0), cuDeviceGetCount=count_devices)
    monkeypatch.setattr(cuda, "_load_driver", lambda: driver)
    return driver


def refusal():
    """The error for ``"cuda"``, having checked that ``"auto"`` takes the CPU."""
    assert select_backend("auto", 1).name == "cpu"
    with pytest.raises(DeviceError, match='pass device="cpu"') as raised:
        select_backend("cuda", 1)
    return str(raised.value)


def test_importing_and_falling_back_load_nothing_of_cuda(pytestconfig):
    script = """
import sys
from nugpr_numba import NuGPR
from nugpr_numba.backends import cuda
from nugpr_numba.backends import select_backend
cuda.DRIVER_LIBRARY = "no-such-driver"
print(select_backend("auto", 1).name)
print(*(name for name in ("cupy", "numba.cuda", "cuda.core", "nvtx") if name in sys.modules))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=pytestconfig.rootpath)
    assert output.split() == [b"cpu"]


def test_without_a_driver_auto_fits_on_the_cpu_and_cuda_says_what_to_install(no_driver):
    assert NuGPR("rbf").fit(X, y).device_ == "cpu"
    with pytest.raises(DeviceError, match=r'NVIDIA driver.*pip install "\.\[gpu\]"'):
        NuGPR(device="cuda").fit(X, y)


def test_the_remembered_failure_does_not_keep_the_first_model_alive(no_driver):
    model = weakref.ref(NuGPR("rbf").fit(X, y))
    gc.collect()
    assert model() is None


def test_a_missing_package_is_named_and_the_driver_is_left_asleep(driver, monkeypatch):
    monkeypatch.setattr(cuda, "find_spec", lambda module: None if module == "cupy" else module)
    message = refusal()
    assert "needs cupy-cuda12x." in message and 'pip install ".[gpu]"' in message
    driver.cuInit.assert_not_called()


def test_a_driver_without_a_device_is_asked_only_once(driver, monkeypatch):
    monkeypatch.setattr(cuda, "PACKAGES", {})
    driver.cuInit.return_value = 100  # CUDA_ERROR_NO_DEVICE
    assert "finds no device (CUDA status 100)" in refusal()
    driver.cuInit.assert_called_once()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_does_not_inherit_the_outcome(no_driver):
    refusal()
    if not (child := os.fork()):
        os._exit(cuda._what_is_missing.cache_info().currsize)
    assert (cuda._what_is_missing.cache_info().currsize, os.waitpid(child, 0)[1]) == (1, 0)


def test_the_real_cupy_without_a_working_gpu_is_refused(driver):
    require_toolchain(compiler=False)
    import cupy

    if cupy.cuda.is_available():
        pytest.skip("this machine has a GPU")
    assert 'pip install ".[gpu]"' in refusal()


def test_a_gpu_is_taken_once_it_has_passed_the_self_test(gpu, driver, monkeypatch):
    monkeypatch.setattr(f"{cuda.__name__}.libraries.load_libraries", lambda: gpu.libraries)
    monkeypatch.setattr(cuda, "load_backend", load_backend)  # The emulated GPU had replaced it.
    backend = select_backend("auto", 1)
    assert backend.name == "cuda" and select_backend("cuda", 1) is backend
    assert gpu.launches["column_dots"] == 1

    cuda.forget_device()
    monkeypatch.setattr(type(backend), "matmul", lambda self, left, right: left)
    assert "self-test (WrongResult: a matrix product gave a wrong result)" in refusal()


@pytest.mark.gpu
def test_auto_takes_the_gpu():
    assert NuGPR("rbf").fit(X, y).device_ == "cuda"
