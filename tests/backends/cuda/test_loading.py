"""Choosing the device on a machine that lacks the driver, a GPU, a package or a library."""

import gc
import os
import subprocess
import sys
import warnings
import weakref
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from nugpr_numba import NuGPR
from nugpr_numba.backends import Size, cuda, select_backend
from nugpr_numba.backends.cuda import load_backend
from nugpr_numba.errors import DeviceError, DeviceWarning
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
    """Here even a small fit looks for a GPU."""
    monkeypatch.setattr(cuda, "DRIVER_LIBRARY", "no-such-driver")
    monkeypatch.setattr(Size, "repays_gpu", True)


@pytest.fixture
def driver(monkeypatch):
    """One that reports a single GPU."""

    def count_devices(reference):
        reference._obj.value = 1
        return 0

    driver = SimpleNamespace(cuInit=mock.Mock(return_value=0), cuDeviceGetCount=count_devices)
    monkeypatch.setattr(cuda, "_load_driver", lambda: driver)
    return driver


@pytest.fixture
def unproven_gpu(gpu, driver, monkeypatch):
    """The emulated GPU, found and tested as a real one would be."""
    monkeypatch.setattr(f"{cuda.__name__}.libraries.load_libraries", lambda: gpu.libraries)
    monkeypatch.setattr(cuda, "load_backend", load_backend)  # The emulated GPU had replaced it.
    return gpu


@pytest.fixture
def self_test(unproven_gpu, monkeypatch):
    """It passes, unless it is given a ``side_effect``."""
    prove = mock.Mock()
    monkeypatch.setattr(f"{cuda.__name__}.probe.prove", prove)
    return prove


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
    with pytest.warns(DeviceWarning):
        assert 'pip install ".[gpu]"' in refusal()


def test_a_gpu_is_taken_once_it_has_passed_the_self_test(unproven_gpu, monkeypatch):
    monkeypatch.setattr(f"{cuda.__name__}.covariances.FEWEST_FUSED_ROWS", 40)
    backend = select_backend("auto", 1)
    launches = unproven_gpu.launches.total()
    assert backend.name == "cuda" and select_backend("cuda", 1) is backend
    assert unproven_gpu.launches.total() == launches > 0

    cuda.forget_device()
    monkeypatch.setattr(type(backend), "matmul", lambda self, left, right: left)
    with pytest.warns(DeviceWarning):
        assert "self-test (WrongResult: a matrix product in float32, a matrix" in refusal()


class DynamicLibNotFoundError(RuntimeError):
    """This is what cuda.pathfinder raises."""


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (AttributeError("module 'numpy' has no attribute 'row_stack'"), f"numpy {np.__version__}"),
        (ImportError("cuda.core requires cuda-bindings >= 13.5.0"), "cannot be imported"),
        (DynamicLibNotFoundError('Failure finding "libnvvm.so"'), "Set CUDA_HOME"),
    ],
    ids=["compiler", "import", "libNVVM"],
)
def test_a_broken_gpu_is_tested_once_and_warned_of_once(self_test, fault, advice):
    self_test.side_effect = fault
    with warnings.catch_warnings(record=True, action="always") as caught:
        messages = [refusal(), refusal()]
    assert [each.category for each in caught] == [DeviceWarning] and self_test.call_count == 1
    for message in (*messages, str(caught[0].message)):
        assert str(fault) in message and advice in message and "nvidia-smi" not in message


def test_cuda_gives_the_traceback_of_a_remembered_failure_and_no_warning(self_test):
    self_test.side_effect = AttributeError("row_stack")
    for _ in range(2):
        with pytest.raises(DeviceError) as raised:
            select_backend("cuda", 1)
        assert "in _start_backend" in raised.value.__notes__[0]


@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.DeviceWarning")
def test_a_failed_self_test_does_not_keep_its_caller_alive(self_test):
    self_test.side_effect = AttributeError

    def choose(data):
        select_backend("auto", 1)
        return weakref.ref(data)

    data = choose(np.zeros(1))
    gc.collect()
    assert data() is None and self_test.called


@pytest.mark.parametrize("fault", [MemoryError(), RuntimeError("[2] CUDA_ERROR_OUT_OF_MEMORY")])
def test_a_gpu_that_was_only_full_is_tested_again(self_test, fault):
    self_test.side_effect = fault
    assert "too full" in refusal()
    self_test.side_effect = None
    assert select_backend("auto", 1).name == "cuda"


@pytest.mark.gpu
def test_auto_takes_the_gpu():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(2000, 1))
    y = np.sin(6 * X[:, 0]) + 0.1 * rng.normal(size=len(X))
    assert NuGPR("rbf").fit(X, y).device_ == "cuda"
