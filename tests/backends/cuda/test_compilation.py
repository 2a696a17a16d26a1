"""Every kernel compiles for six architectures, with the signatures that launches use."""

# ruff: noqa: E402
import pkgutil
from importlib import import_module

import pytest

from tests.backends.cuda.requirements import require_toolchain

require_toolchain()

from numba.cuda.dispatcher import CUDADispatcher

from nugpr_numba.backends.cuda import jit as kernels
from nugpr_numba.backends.cuda.jit.common import THREADS
from tests.backends.cuda.harness.assembler import (
    ARCHITECTURES,
    architecture_name,
    assemble,
    launched_kernels,
    ptx_of,
    stray_float64_operations,
)

# A multiprocessor has 65,536 registers and at least 64 kB of shared memory. These leave room on it
# for three blocks in float32 and two in float64.
MOST_REGISTERS = {"float32": 65_536 // (3 * THREADS), "float64": 65_536 // (2 * THREADS)}
MOST_SHARED_BYTES = 16 * 1024


def test_the_kernels_that_are_checked_are_all_there_are():
    defined = set()
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        for name, value in vars(import_module(module.name)).items():
            if isinstance(value, CUDADispatcher) and not value.targetoptions["device"]:
                defined.add(name)
    assert {name for name, _ in launched_kernels()} == defined


@pytest.mark.parametrize("architecture", ARCHITECTURES, ids=architecture_name)
def test_kernels_fit_the_multiprocessor_without_spills(architecture):
    for (name, precision), kernel in launched_kernels().items():
        resources = assemble(kernel, architecture)
        assert resources.local_bytes == 0, (name, precision)
        assert resources.registers <= MOST_REGISTERS[precision], (name, precision)
        assert resources.shared_bytes <= MOST_SHARED_BYTES, (name, precision)


@pytest.mark.parametrize("architecture", ARCHITECTURES, ids=architecture_name)
def test_float32_kernels_stay_in_float32(architecture):
    for (name, precision), kernel in launched_kernels().items():
        if precision == "float32":
            assert not stray_float64_operations(name, ptx_of(kernel, architecture)), name


def test_numba_links_each_kernel_as_it_would_for_a_device():
    for kernel in launched_kernels().values():
        assert bytes(kernel.library.get_cubin((8, 6, "")).code).startswith(b"\x7fELF")


def test_staged_rows_are_read_16_bytes_at_a_time():
    for (name, precision), kernel in launched_kernels().items():
        if name in ("dense_covariance", "indexed_covariance", "fused_product"):
            load = {"float32": "ld.shared.v4.f32", "float64": "ld.shared.v2.f64"}[precision]
            assert load in ptx_of(kernel), (name, precision)
