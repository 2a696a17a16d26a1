"""The backend contract: on the real PTX, each launch in both thread orders, and on a device."""

import pytest

from nugpr_numba.backends.cuda import load_backend
from tests.backends.contract import BackendContract


class TestOnPtx(BackendContract):
    largest_size = 33  # Two tiles, the second of them ragged. `test_backend.py` goes further.

    @pytest.fixture
    def backend(self, gpu):
        return gpu.backend


@pytest.mark.gpu
class TestOnDevice(BackendContract):
    @pytest.fixture
    def backend(self):
        return load_backend()
