"""The checks can fail: each of these mistakes, made in the backend's own source, is caught."""

# ruff: noqa: E402
import inspect
import textwrap

import numpy as np
import pytest

from tests.backends import checks
from tests.backends.cuda.requirements import require_toolchain
from tests.backends.trial import trial_on
from tests.reference import RBF
from tests.strategies import random_kernel

require_toolchain()

from nugpr_numba.backends.cuda.cholesky import Factoriser
from nugpr_numba.backends.cuda.jit import covariance, vectors
from nugpr_numba.backends.cuda.memory import DeviceMemory
from tests.backends.cuda.harness.assembler import ptx_of, stray_float64_operations
from tests.backends.cuda.harness.executor import KernelFault

KERNEL = random_kernel(np.random.default_rng(0), [[RBF]], 2)


@pytest.fixture
def mutate(monkeypatch, tmp_path):
    def replace(owner, name, old, new):
        function = getattr(owner, name)
        function = getattr(function, "py_func", function)
        source = textwrap.dedent(inspect.getsource(function))
        assert source.count(old) == 1
        path = tmp_path / "mutated.py"  # Numba reads a kernel's source for its line numbers.
        path.write_text(source.replace(old, new))
        scope = dict(function.__globals__)
        exec(compile(path.read_text(), path, "exec"), scope)
        monkeypatch.setattr(owner, name, scope[name])

    return replace


def test_a_removed_barrier(gpu, mutate):
    mutate(covariance, "tiled_product", "cuda.syncthreads()", "")
    with trial_on(gpu.backend, 0, np.float32) as trial, pytest.raises(KernelFault, match="a race"):
        checks.kernel_product(trial, KERNEL, 33, 33, 1)


def test_a_float64_literal(gpu, mutate):
    mutate(covariance, "indexed_covariance", "out.dtype.type(i == j)", "1.0 if i == j else 0.0")
    # The values are as good as before, so only the instructions show it.
    with trial_on(gpu.backend, 0, np.float32) as trial:
        checks.covariance_blocks(trial, KERNEL, [33])
    (kernel,) = gpu.compiled
    assert stray_float64_operations("indexed_covariance", ptx_of(kernel))


@pytest.mark.parametrize(
    ("edge", "message"),
    [("i <= out.shape[0]", "outside every array"), ("i < out.shape[0] - 1", "entries are off")],
)
def test_an_edge_that_is_off_by_one(gpu, mutate, edge, message):
    mutate(vectors, "sum_rows", "i < out.shape[0]", edge)
    with trial_on(gpu.backend, 0) as trial, pytest.raises(AssertionError, match=message):
        checks.gather_and_scatter(trial, 33, 3, 9, 2, 3)


def test_a_host_array_passed_to_cupy(gpu, mutate):
    mutate(type(gpu.backend), "matmul", "(left, ", "(left.get(), ")
    with trial_on(gpu.backend, 0) as trial, pytest.raises(TypeError, match=r"numpy\.ndarray"):
        checks.matmul(trial, 3, 3, 3)


def test_a_host_array_passed_to_a_kernel(gpu, mutate):
    mutate(type(gpu.backend), "column_dots", "self.xp.empty(", "np.empty(")
    with trial_on(gpu.backend, 0) as trial, pytest.raises(TypeError, match="passed a ndarray"):
        checks.column_dots(trial, 3, 3)


def test_a_copy_to_the_host_that_is_not_waited_for(gpu, mutate):
    mutate(DeviceMemory, "fetch", "self._xp.cuda.get_current_stream().synchronize()", "")
    (copy,) = gpu.backend.fetch(gpu.backend.to_device(np.ones(3)))
    assert np.isnan(copy).all()


@pytest.mark.parametrize(
    ("wait", "message"),
    [("stream.wait_event(ready)", "run ahead"), ("main.wait_event(stream.record())", "are off")],
)
def test_a_stream_that_does_not_wait(gpu, mutate, wait, message):
    mutate(Factoriser, "_factorise_on_streams", wait, "pass")
    with trial_on(gpu.backend, 0) as trial, pytest.raises(AssertionError, match=message):
        checks.inverse_cholesky(trial, 257)


def test_a_status_that_is_not_read(gpu, mutate):
    mutate(Factoriser, "inverse_rows", "return rows, status", "return rows, status * 0")
    with trial_on(gpu.backend, 0) as trial, pytest.raises(AssertionError, match="False"):
        checks.vecchia_factors(trial, KERNEL, 9, 0, 2, 3, 1, poison=-1e4)
