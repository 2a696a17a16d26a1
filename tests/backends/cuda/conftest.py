"""The devices that these tests run on: the emulated GPU, and under ``-m gpu`` a real one."""

import pytest
from threadpoolctl import threadpool_limits

from nugpr_numba.backends.cuda import load_backend
from tests.backends.cuda.requirements import require_toolchain

pytest.register_assert_rewrite("tests.backends.cuda.harness")


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """The stand-in's matrices are small, and more threads would only spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def gpu():
    require_toolchain()
    from tests.backends.cuda.harness.gpu import EmulatedGpu

    with EmulatedGpu().plugged_in() as emulated:
        yield emulated


@pytest.fixture(params=["ptx", pytest.param("device", marks=pytest.mark.gpu)])
def backend(request):
    """What ``device="cuda"`` selects. Asking for a real device that is not there is a failure."""
    return load_backend() if request.param == "device" else request.getfixturevalue("gpu").backend
