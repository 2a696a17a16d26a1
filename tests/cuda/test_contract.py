"""The backend contract on the real PTX, with the threads run in both orders, and on a device."""

import pytest

from nugpr_numba.backends.cuda import load_backend
from tests.backends.contract import BackendContract


class TestThreadsInOrder(BackendContract):
    largest_size = 70  # Three tiles, the last of them ragged.

    @pytest.fixture
    def backend(self, gpu):
        return gpu.backend


class TestThreadsReversed(TestThreadsInOrder):
    @pytest.fixture
    def backend(self, gpu):
        gpu.reverse = True
        return gpu.backend


@pytest.mark.gpu
class TestOnDevice(BackendContract):
    @pytest.fixture
    def backend(self):
        return load_backend()
