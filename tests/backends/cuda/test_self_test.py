"""The self-test passes on a sound GPU, and notices a fault in each route to the device."""

# ruff: noqa: E402
import numpy as np
import pytest

from tests.backends.cuda.requirements import require_toolchain

require_toolchain(compiler=False)

from nugpr_numba.backends.cuda import covariances
from nugpr_numba.backends.cuda.probe import WrongResult, prove
from tests.backends.cuda.harness import solvers
from tests.backends.cuda.harness.arrays import DeviceArray


@pytest.fixture
def quick_gpu(gpu, monkeypatch):
    gpu.seeks_races = False
    monkeypatch.setattr(covariances, "FEWEST_FUSED_ROWS", 40)
    return gpu


def test_it_passes(backend):
    prove(backend)


def test_it_runs_the_inline_ptx(quick_gpu):
    prove(quick_gpu.backend)
    ptx = "".join(kernel.library.get_asm_str() for kernel in quick_gpu.compiled)
    assert "ex2.approx.ftz.f32" in ptx and "sqrt.approx.ftz.f32" in ptx


@pytest.mark.parametrize(
    ("method", "dtype", "name"),
    [
        ("column_dots", "float32", "a CUDA kernel"),
        ("column_dots", "float64", "a CUDA kernel"),
        ("matmul", "float64", "a matrix product"),
        ("inverse_cholesky", "float32", "a batched Cholesky"),
    ],
)
def test_it_notices_nan_in_one_precision(quick_gpu, monkeypatch, method, dtype, name):
    right = getattr(quick_gpu.backend, method)

    def spoiled(*operands):
        return right(*operands) * (np.nan if operands[0].dtype == dtype else 1.0)

    monkeypatch.setattr(quick_gpu.backend, method, spoiled)
    with pytest.raises(WrongResult, match=f"^{name} in {dtype}"):
        prove(quick_gpu.backend)


def test_it_notices_tf32(quick_gpu, monkeypatch):
    def rounded(operand):
        if operand.dtype != np.float32:
            return operand
        bits = (operand.memory.view(np.uint32) + (1 << 12)) >> 13 << 13
        return DeviceArray(bits.view(np.float32))

    backend = quick_gpu.backend
    monkeypatch.setattr(backend, "matmul", lambda left, right: rounded(left) @ rounded(right))
    with pytest.raises(WrongResult, match="CUPY_TF32"):
        prove(backend)


def test_it_notices_a_stream_that_is_not_waited_for(quick_gpu, monkeypatch):
    monkeypatch.setattr(solvers.MAIN_STREAM, "wait_event", lambda event: None)
    with pytest.raises(WrongResult, match=r"^a Cholesky on a stream"):
        prove(quick_gpu.backend)


def test_it_notices_a_wrong_covariance_sum_or_eigenvalue(quick_gpu, monkeypatch):
    backend, linalg = quick_gpu.backend, quick_gpu.backend.xp.linalg
    product = backend.kernel_product
    monkeypatch.setattr(backend, "kernel_product", lambda *operands: 1.001 * product(*operands))
    monkeypatch.setattr(DeviceArray, "sum", lambda self, axis: self[0], raising=False)
    linalg.eigh = lambda matrix: (matrix[0], matrix)
    backend.xp.linalg = linalg
    with pytest.raises(WrongResult, match=r"fused covariance.*along rows.*columns.*eigendec"):
        prove(backend)


def test_it_notices_a_failure_that_is_not_reported(quick_gpu, monkeypatch):
    factorise = solvers.factorise_silently
    monkeypatch.setattr(solvers, "factorise_silently", lambda matrix: 0 * factorise(matrix))
    with pytest.raises(WrongResult, match="had to fail"):
        prove(quick_gpu.backend)
