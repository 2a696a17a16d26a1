"""The CUDA kernels as they are linked, with the signatures that launches use, and their cache."""

# ruff: noqa: E402
import pkgutil
import subprocess
import sys
from importlib import import_module, metadata

import numpy as np
import pytest

from tests.backends.cuda.requirements import require_toolchain

require_toolchain()

from numba.cuda.core import caching
from numba.cuda.dispatcher import CUDADispatcher

from nugpr_numba.backends.cuda import jit as kernels
from nugpr_numba.backends.cuda.jit import common, product
from nugpr_numba.backends.cuda.jit.common import THREADS
from nugpr_numba.backends.formulas import PERIODIC, RBF
from profiling.gpu.instructions import resources
from tests.backends.cuda.figures import resources_table
from tests.backends.cuda.harness.assembler import (
    ARCHITECTURES,
    MIXED,
    USUAL,
    architecture_name,
    fused_product,
    launched_kernels,
    ptx_of,
    stray_float64_operations,
)

# A multiprocessor has 65,536 registers and at least 64 kB of shared memory. These leave room on it
# for two blocks of each CUDA kernel, as it is linked and launched.
MOST_REGISTERS = 65_536 // (2 * THREADS)
MOST_SHARED_BYTES = 32 * 1024
MOST_SHARED_BYTES_SINCE_AMPERE = 48 * 1024  # Those have 100 kB or more.
# This one leaves room for a single block, which is enough for Turing's two float64 units. Capping
# its registers makes it spill on other architectures.
EXCEPTIONS = {("gradient_contraction", "float64", "sm_75"): 136}


def kernels_to_check(architecture):
    """All of them on one architecture. On the rest, those that do the most or come near a limit."""
    heaviest = [("fused_product", "float32"), ("indexed_covariance", "float32")]
    heaviest += [("gradient_contraction", "float64"), ("tiled_product", "float64")]
    kernels = launched_kernels()
    return kernels if architecture == USUAL else {each: kernels[each] for each in heaviest}


def test_the_kernels_that_are_checked_are_all_there_are():
    defined = {"fused_product", "advance", "turn", "blend"}  # These are made when they are needed.
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        for name, value in vars(import_module(module.name)).items():
            if isinstance(value, CUDADispatcher) and not value.targetoptions["device"]:
                defined.add(name)
    assert {name for name, _ in launched_kernels()} == defined


@pytest.mark.parametrize("architecture", ARCHITECTURES, ids=architecture_name)
def test_kernels_fit_the_multiprocessor_without_spills(architecture):
    for (name, precision), kernel in kernels_to_check(architecture).items():
        used = resources(kernel, architecture)
        assert used.local_bytes == 0, (name, precision)
        most = EXCEPTIONS.get((name, precision, architecture_name(architecture)), MOST_REGISTERS)
        assert used.registers <= most, (name, precision)
        assert used.shared_bytes <= MOST_SHARED_BYTES, (name, precision)


def fullest_product(vectors, dtype):
    """The widest product that keeps as many points as the narrowest, of the dearest family."""
    itemsize = np.dtype(dtype).itemsize
    columns = max(
        width
        for width in range(1, product.MOST_COLUMNS + 1)
        if product.owned_points(width, vectors, itemsize) == product.owned_points(1, 1, itemsize)
    )
    return PERIODIC, columns, vectors, dtype


@pytest.mark.parametrize(
    ("family", "columns", "vectors", "dtype"),
    [
        (RBF, product.MOST_COLUMNS, product.MOST_VECTORS, "float32"),
        (PERIODIC, product.MOST_COLUMNS, 2, "float64"),
        fullest_product(2, "float32"),
        fullest_product(1, "float64"),
    ],
)
def test_wide_products_fit_the_multiprocessor_without_spills(family, columns, vectors, dtype):
    kernel = fused_product(family, columns, vectors, dtype)
    for architecture in (USUAL, (9, 0, "a")):
        used = resources(kernel, architecture)
        assert used.registers <= MOST_REGISTERS and used.local_bytes == 0
        assert used.shared_bytes <= MOST_SHARED_BYTES_SINCE_AMPERE


@pytest.mark.parametrize("architecture", ARCHITECTURES, ids=architecture_name)
def test_float32_kernels_stay_in_float32(architecture):
    for (name, precision), kernel in kernels_to_check(architecture).items():
        if precision == "float32" and name not in MIXED:
            assert not stray_float64_operations(name, ptx_of(kernel, architecture)), name


def test_the_docs_give_the_figures_of_the_linked_code(pytestconfig):
    """Another release of the compiler may move them. `figures.py` prints the table anew."""
    page = (pytestconfig.rootpath / "docs/gpu.md").read_text()
    if not any(metadata.distributions(name="nvidia-nvjitlink-cu12")):
        pytest.skip("the docs' figures are of CUDA 12")
    linker, compiler = map(metadata.version, ("nvidia-nvjitlink-cu12", "numba-cuda"))
    if f"nvJitLink {linker} and numba-cuda {compiler}" not in page:
        pytest.skip("the docs' figures are of other versions")
    assert resources_table() in page


def test_a_kernel_compiles_under_a_numpy_without_row_stack(pytestconfig):
    """NumPy 2.5 has removed that name. An older NumPy is made to look the same."""
    script = """
import numpy as np
vars(np).pop("row_stack", None)
np.__all__ = [name for name in np.__all__ if name != "row_stack"]
from nugpr_numba.backends.cuda.jit.common import cuda
import numba

def clear(array):
    array[0] = 0

assert cuda.compile_ptx(clear, (numba.float32[::1],), cc=(9, 0))[0]
assert not hasattr(np, "row_stack")
"""
    subprocess.run([sys.executable, "-c", script], cwd=pytestconfig.rootpath, check=True)


def test_a_process_that_can_write_no_cache_still_gets_its_kernels(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    assert common.kernel(lambda: None).stats.cache_path is None


def test_a_change_to_a_formula_or_a_shared_file_is_another_entry_in_the_cache(monkeypatch):
    names = {common.kernel(lambda: None, variant).py_func.__qualname__ for variant in "aab"}
    monkeypatch.setattr(common, "_source_digest", lambda: 1)
    assert len(names | {common.kernel(lambda: None, "a").py_func.__qualname__}) == 3


def test_staged_rows_are_read_16_bytes_at_a_time():
    for (name, precision), kernel in launched_kernels().items():
        if name in ("dense_covariance", "indexed_covariance", "tiled_product", "fused_product"):
            load = {"float32": "ld.shared.v4.f32", "float64": "ld.shared.v2.f64"}[precision]
            assert load in ptx_of(kernel), (name, precision)
