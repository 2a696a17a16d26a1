"""The CPU backend: the contract, and sizes that span several of its strips and tasks."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.backends.cpu.inner_products import left_norms
from nugpr_numba.errors import NotPositiveDefiniteError
from tests.backends import checks
from tests.backends.contract import BackendContract, each, each_dtype
from tests.backends.trial import trial_on
from tests.reference import MATERN32, MATERN52, RATIONAL_QUADRATIC, RBF, kernel_matrix
from tests.strategies import STRUCTURES, random_kernel
from tests.tolerances import assert_close, tolerances

PLAIN = random_kernel(np.random.default_rng(0), [[RBF]], 2)
NARROW = random_kernel(np.random.default_rng(0), [[RBF]], 1)
WIDE = random_kernel(np.random.default_rng(1), [[MATERN32]], 40)
COMPOSITE = random_kernel(np.random.default_rng(2), STRUCTURES["sum"], 1)
RAGGED = [130, 1, 1100, 69]
MANY = [1, 40, 17, 64, 3] * 20


class TestCpuBackend(BackendContract):
    @pytest.fixture
    def backend(self):
        return CpuBackend(threads=2)


def block_algebra(trial, sizes, masked=True):
    blocks, _, _ = checks.make_blocks(trial, PLAIN, sizes)
    return checks.block_algebra(trial, blocks, sizes, 9, masked=masked)


# A check, and its arguments after the trial.
EITHER_PRECISION = {
    "matmul_tall": (checks.matmul, 2500, 300, 40),
    "matmul_deep": (checks.matmul, 40, 2500, 130),
    "column_dots": (checks.column_dots, 2500, 40),
    "inverse_cholesky": (checks.inverse_cholesky, 700),
    "covariance": (checks.covariance, PLAIN, 1300, 1100),
    "covariance_wide": (checks.covariance, WIDE, 130, 1300),
    "kernel_product": (checks.kernel_product, PLAIN, 1300, 2500, 40),
    "kernel_product_few_rows": (checks.kernel_product, WIDE, 3, 2500, 1),
    "symmetric_product": (checks.symmetric_product, NARROW, 2500, 1),
    "symmetric_product_composite": (checks.symmetric_product, COMPOSITE, 1300, 40),
    "covariance_blocks": (checks.covariance_blocks, PLAIN, RAGGED),
    "block_algebra_ragged": (block_algebra, RAGGED),
    "block_algebra_one_large": (block_algebra, [641], False),
    "block_algebra_one_large_masked": (block_algebra, [641]),
    "block_algebra_many": (block_algebra, MANY),
    "cluster_sums": (checks.cluster_sums, RAGGED, 40),
    "add_off_diagonal": (checks.add_off_diagonal, MANY, 40),
    "contract_gradient_ragged": (checks.contract_gradient, NARROW, RAGGED, 3, False),
    "contract_gradient_wide": (checks.contract_gradient, WIDE, [17, 33], 40),
}
FLOAT64_ONLY = {
    "input_gradient": (checks.input_gradient, PLAIN, 300, 1300),
    "input_gradient_indexed": (checks.input_gradient, PLAIN, 1300, 300, 70),
    "vecchia_factors": (checks.vecchia_factors, PLAIN, 600, 40, 70, 130, 33),
    "gather_and_scatter": (checks.gather_and_scatter, 1300, 300, 70, 9, 40),
}


def check_on_one_and_three_threads(case, dtype):
    check, *arguments = case
    results = []
    for threads in (1, 3):
        with trial_on(CpuBackend(threads=threads), 0, dtype) as trial:
            results.append(check(trial, *arguments))
    assert_close(*results, tolerances(dtype).factor)


@each("case", EITHER_PRECISION)
@each_dtype
def test_large_operands_on_any_number_of_threads(case, dtype):
    check_on_one_and_three_threads(case, dtype)


@each("case", FLOAT64_ONLY)
def test_large_float64_operands_on_any_number_of_threads(case):
    check_on_one_and_three_threads(case, np.float64)


@pytest.mark.parametrize("entry", [-1.0, np.nan])
@pytest.mark.parametrize("row", [0, 300, 699])
def test_a_failure_in_any_tile_of_a_large_matrix_is_reported(row, entry):
    matrix = np.eye(700)
    matrix[row, row] = entry
    with pytest.raises(NotPositiveDefiniteError):
        CpuBackend(threads=2).inverse_cholesky(matrix)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_is_held_until_the_last_of_two_threads_leaves():
    before, backend = blas_threads(), CpuBackend(threads=2)
    first, second = backend.session(), backend.session()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
    assert blas_threads() == before


def test_blas_is_held_inside_the_users_own_limit_and_then_returns_to_it():
    with threadpool_limits(3, user_api="blas"):
        before = blas_threads()
        with CpuBackend(threads=2).session():
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_shares_are_all_used_and_do_not_depend_on_the_threads():
    # Machines with different numbers of cores must agree on which pairs each of them takes.
    results = []
    for threads in (1, 3):
        with trial_on(CpuBackend(threads=threads), 0) as trial:
            results.append(checks.symmetric_product(trial, NARROW, 2500, 2, parts=3))
    assert results[0].any(axis=(1, 2)).all()
    assert_close(*results, trial.tolerance.factor)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [30, 90, 900], ids=["one pool", "many pools", "no pool"])
def test_many_overlapping_sets_leave_nothing_behind_for_each_other(dtype, rows):
    with trial_on(CpuBackend(1), 0, dtype) as trial:
        # With small pivots, anything stale in the scratch space would grow until it overflowed.
        kernel = replace(PLAIN, scales=np.array([1e-4]))
        checks.vecchia_factors(trial, kernel, rows, 0, 700, 27, 1)
        checks.vecchia_factors(trial, PLAIN, rows, 3, 100, 27, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", [RBF, MATERN32, MATERN52, RATIONAL_QUADRATIC])
def test_products_by_inner_products_are_as_accurate_up_to_their_limit(dtype, family):
    with trial_on(CpuBackend(1), 0, dtype) as trial:
        kernel, right = random_kernel(trial.rng, [[family]], 7), trial.normal(601, 7)
        while not len(left_norms(kernel, right, right)):
            right = right * dtype(0.9)
        left = np.vstack([right[:40], right[:40] * dtype(1.001), 3 * right[:40], 99 * right[:5]])
        # Points that lie ever farther the other way cross from nearby to where values underflow.
        away = (
            -right[:1] / np.linalg.norm(right[0]) * np.geomspace(3, 300, 41, dtype=dtype)[:, None]
        )
        matrix = kernel_matrix(kernel, left := np.vstack([left, away]), right)
        for column in range(0, 40, 4):
            picks = np.eye(len(right))[:, column : column + 4]
            values = trial.backend.kernel_product(kernel, left, right, picks)
            assert_close(values, matrix @ picks, trial.tolerance.kernel, kernel.scales[0])
        picks = np.eye(len(right))[:, [0, 300, 600]]
        values = trial.backend.symmetric_product(kernel, right, picks)
        expected = kernel_matrix(kernel, right) @ picks
        assert_close(values, expected, trial.tolerance.kernel, kernel.scales[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rank", "width", "tail"), [(95, 9, 1), (97, 201, 70), (256, 768, 256)])
def test_factors_that_take_several_runs_of_rows(dtype, rank, width, tail):
    with trial_on(CpuBackend(1), 0, dtype) as trial:
        checks.vecchia_factors(trial, PLAIN, 800, rank, 2, width, tail)
