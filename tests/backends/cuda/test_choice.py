"""Which work goes to a GPU that is there and has room."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import MemoryLimitError, NuGPR

KERNEL = RBF(1.0) + WhiteKernel(0.1)


def waves(rows):
    rng = np.random.default_rng(rows)
    X = rng.uniform(-3, 3, (rows, 2))
    return X, np.sin(X[:, 0]) + 0.3 * rng.normal(size=rows)


def test_a_dense_factor_beyond_the_32_bit_routines_is_refused_before_any_training(gpu):
    gpu.free_bytes = 80 << 30
    with pytest.raises(MemoryLimitError, match=r"46,341 rows.*at most 46,340\. Lower dense_limit"):
        NuGPR(dense_limit=50_000, device="cuda").fit(*waves(46_341))
    assert not gpu.launches


def test_auto_takes_the_cpu_for_a_factor_that_the_gpu_refuses(gpu):
    gpu.backend.widest_factor = 1099
    assert NuGPR(KERNEL, optimizer=None).fit(*waves(1100)).device_ == "cpu"
