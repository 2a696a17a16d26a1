"""The paths that the contract's small operands never take: split sums, streams and chunks."""

# ruff: noqa: E402
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest

from nugpr_numba.errors import MemoryLimitError, NotPositiveDefiniteError
from tests.backends import checks, vecchia_loss
from tests.backends.contract import each, each_dtype
from tests.backends.cuda.requirements import require_toolchain
from tests.backends.trial import trial_on
from tests.reference import MATERN32, RBF
from tests.strategies import STRUCTURES, random_kernel, random_points

require_toolchain(compiler=False)

from nugpr_numba.backends.cuda import backend as backend_module
from nugpr_numba.backends.cuda import cholesky, covariances
from nugpr_numba.backends.cuda.properties import Properties
from nugpr_numba.gp.tuning import Tuning

PLAIN = random_kernel(np.random.default_rng(0), [[RBF]], 2)
WIDE = random_kernel(np.random.default_rng(1), [[MATERN32]], 19)
COMPOSITE = random_kernel(np.random.default_rng(2), STRUCTURES["sum"], 1)
RAGGED = [130, 1, 270, 69, 60]
LARGE = [80, 75, 80, 71, 80]  # These form one group, with more blocks than there are streams.


@pytest.fixture(autouse=True)
def small_blocks_count_as_large(monkeypatch):
    monkeypatch.setattr(cholesky, "WIDEST_IN_A_BATCH", 72)


def block_algebra(trial, sizes):
    blocks, _, _ = checks.make_blocks(trial, PLAIN, sizes)
    checks.block_algebra(trial, blocks, sizes, 9, masked=True)


def invert_blocks(trial, sizes, spoiled_row=None):
    diagonal = np.ones(sum(sizes))
    if spoiled_row is not None:
        diagonal[spoiled_row] = -1e4
    operands = trial.put(random_points(trial.rng, PLAIN, sum(sizes))), trial.put(diagonal)
    blocks = trial.backend.covariance_blocks(PLAIN, *operands, trial.layout(sizes))
    return trial.backend.invert_cholesky_blocks(blocks)


def loss_of_sets(trial, *sizes):
    vecchia_loss.check(trial.backend, 0, [MATERN32, RBF], *sizes)


# A check, and its arguments after the trial.
EITHER_PRECISION = {
    "column_dots": (checks.column_dots, 2100, 40),
    "covariance_wide": (checks.covariance, WIDE, 70, 130),
    "kernel_product_in_shares": (checks.kernel_product, PLAIN, 70, 700, 7),
    "kernel_product_by_gemm": (checks.kernel_product, PLAIN, 70, 130, 40),
    "symmetric_product": (checks.symmetric_product, COMPOSITE, 300, 2, 3),
    "block_algebra_ragged": (block_algebra, RAGGED),
    "block_algebra_on_streams": (block_algebra, LARGE),
    "add_off_diagonal_many": (checks.add_off_diagonal, [1, 9, 3] * 10, 40),
    "add_off_diagonal_large": (checks.add_off_diagonal, RAGGED, 1),
    "contract_gradient_ragged": (checks.contract_gradient, PLAIN, [70, 1, 33, 30], 3),
    "contract_gradient_wide": (checks.contract_gradient, WIDE, [17, 33], 19),
}
FLOAT64_ONLY = {
    "input_gradient": (checks.input_gradient, PLAIN, 3, 600),
    "input_gradient_wide": (checks.input_gradient, WIDE, 3, 40, 33),
    "conditional_factors_on_streams": (checks.vecchia_factors, PLAIN, 100, 9, 2, 90, 33),
    "neighbourhood_loss_wide": (loss_of_sets, 2, 9, 300, 100),
    "gather_and_scatter": (checks.gather_and_scatter, 300, 40, 70, 9, 40),
}
CHUNKED = {
    "kernel_product": EITHER_PRECISION["kernel_product_by_gemm"],
    "gram_blocks": (block_algebra, [20] * 7),
    "vecchia_factors": (checks.vecchia_factors, PLAIN, 40, 3, 7, 9, 2),
    "gather_and_scatter": (checks.gather_and_scatter, 40, 7, 9, 5, 40),
    "vecchia_loss": (loss_of_sets, 5, 17, 2, 1),
}


def run_case(backend, case, dtype=np.float64):
    check, *arguments = case
    with trial_on(backend, 0, dtype) as trial:
        return check(trial, *arguments)


@each("case", EITHER_PRECISION)
@each_dtype
def test_operands_of_many_tiles(backend, case, dtype):
    run_case(backend, case, dtype)


@each("case", FLOAT64_ONLY)
def test_float64_operands_of_many_tiles(backend, case):
    run_case(backend, case)


@each("case", CHUNKED)
@pytest.mark.parametrize("chunk_bytes", [1, 13_000])
def test_work_in_small_chunks(backend, monkeypatch, case, chunk_bytes):
    monkeypatch.setattr(backend, "chunk_bytes", lambda: chunk_bytes)
    run_case(backend, case)


def test_a_covariance_taller_than_a_grid(backend, monkeypatch):
    monkeypatch.setattr(covariances, "MAX_GRID_HEIGHT", 2)
    run_case(backend, (checks.covariance, PLAIN, 130, 3))


@pytest.mark.filterwarnings("error")
def test_a_small_grid_gives_no_warning(backend):
    # Numba warns once for each grid, so no other test has this shape.
    run_case(backend, (checks.covariance, PLAIN, 1, 23 * 32))


def test_kernels_follow_the_callers_stream(backend):
    with backend.session(), backend.xp.cuda.Stream(non_blocking=True):
        run_case(backend, (checks.column_dots, 70, 3))


def test_threads_share_the_backend(backend):
    cases = [EITHER_PRECISION["column_dots"], (checks.inverse_cholesky, 260)] * 2
    with ThreadPoolExecutor(len(cases)) as pool:
        together = list(pool.map(lambda case: run_case(backend, case), cases))
    np.testing.assert_equal(together[:2], together[2:])


@pytest.mark.parametrize("row", [0, 200, sum(LARGE) - 1])
def test_a_failure_on_any_stream_is_reported(backend, row):
    with trial_on(backend, 0) as trial, pytest.raises(NotPositiveDefiniteError, match="1 of 5"):
        invert_blocks(trial, LARGE, spoiled_row=row)


def test_a_matrix_beyond_the_32_bit_routines_never_reaches_them(gpu):
    assert cholesky.WIDEST**2 < 2**31 <= (cholesky.WIDEST + 1) ** 2
    stack = mock.Mock(shape=(1, 46_341, 46_341))
    with pytest.raises(MemoryLimitError, match=r"46,341 rows.*at most 46,340"):
        gpu.backend._factoriser.inverse_rows(stack, 1)


def test_an_infinite_pivot_is_refused(backend):
    with trial_on(backend, 0) as trial, pytest.raises(NotPositiveDefiniteError):
        backend.inverse_cholesky(trial.put(np.diag([1.0, np.inf, 1.0]), writable=True))


def test_a_full_gpu_is_our_memory_error(backend):
    with pytest.raises(MemoryLimitError, match='pass device="cpu"'), backend.session():
        raise backend.xp.cuda.memory.OutOfMemoryError(2**40, 0)


@pytest.mark.parametrize(
    ("status", "free_bytes", "expected"),
    [
        ("CUBLAS_STATUS_ALLOC_FAILED", 1 << 30, MemoryLimitError),
        ("CUSOLVER_STATUS_ALLOC_FAILED", 1 << 30, MemoryLimitError),
        ("cudaErrorMemoryAllocation: out of memory", 1 << 30, MemoryLimitError),
        ("Call to cuModuleLoadData results in CUDA_ERROR_OUT_OF_MEMORY", 1 << 30, MemoryLimitError),
        ("CUSOLVER_STATUS_INTERNAL_ERROR", 1 << 20, MemoryLimitError),
        ("CUSOLVER_STATUS_INTERNAL_ERROR", 1 << 30, RuntimeError),
        ("CUBLAS_STATUS_EXECUTION_FAILED", 1 << 20, RuntimeError),
    ],
)
def test_only_a_librarys_lack_of_memory_is_our_memory_error(gpu, status, free_bytes, expected):
    gpu.free_bytes = free_bytes
    with pytest.raises(expected) as raised, gpu.backend.session(), gpu.backend.session():
        raise RuntimeError(status)
    assert status in str(raised.value) and str(raised.value).count("The GPU is full") <= 1


def test_a_range_does_nothing_without_nvtx(backend, monkeypatch):
    monkeypatch.setattr(backend_module, "nvtx", None)
    assert type(backend.annotate("epoch")) is nullcontext


@each_dtype
def test_every_row_of_a_block_starts_on_16_bytes(backend, dtype):
    with trial_on(backend, 0, dtype) as trial:
        blocks, _, _ = checks.make_blocks(trial, PLAIN, [1, 33, 70, 69])
    for stack in blocks.stacks:
        assert stack.data.ptr % 16 == stack.strides[1] % 16 == 0


def test_temporaries_shrink_with_the_free_memory(gpu, monkeypatch):
    gpu.free_bytes = 1 << 20
    spy = mock.Mock(wraps=gpu.backend.covariance)
    monkeypatch.setattr(gpu.backend, "covariance", spy)
    run_case(gpu.backend, (checks.kernel_product, PLAIN, 200, 200, 9))
    largest = max(8 * len(call.args[1]) * len(call.args[2]) for call in spy.call_args_list)
    assert largest <= gpu.free_bytes / 8


def test_the_extra_budget_follows_the_devices_properties():
    consumer, large, data_centre = (
        Properties(*each)
        for each in ((28, 1.7e9, 86, 64), (84, 1.7e9, 86, 64), (108, 1.4e9, 80, 2))
    )
    assert large.extra_budget(np.float32) == pytest.approx(3 * consumer.extra_budget(np.float32))
    assert (
        consumer.extra_budget(np.float64)
        < Tuning().refinement_budget
        < consumer.extra_budget(np.float32)
    )
    assert data_centre.extra_budget(np.float64) > Tuning().refinement_budget
    assert consumer.has_slow_float64 and not data_centre.has_slow_float64
