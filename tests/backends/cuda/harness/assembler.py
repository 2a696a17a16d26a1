"""Each CUDA kernel as it is really launched, and what its PTX does in float64."""

import re
from functools import cache
from unittest import mock

import numpy as np

from nugpr_numba.backends.cuda import covariances
from nugpr_numba.backends.flat_kernel import FlatKernel
from profiling.gpu.nsight_commands import describe_kernel
from profiling.gpu.nsight_kernels import launch_every_kernel
from tests.backends.cuda.harness.gpu import EmulatedGpu

# Turing, Ampere, Hopper and Blackwell, as Numba names them when it compiles for a device.
USUAL = (8, 6, "")
ARCHITECTURES = ((7, 5, ""), USUAL, (9, 0, "a"), (12, 0, "a"))

# What a float32 CUDA kernel may do in float64, which most GPUs run 64 times slower. The products
# only add up and scale their results, and the next three wait for memory anyway.
SUMMING = {"add", "cvt", "ld", "mov", "st"}
FLOAT64_ALLOWED = {
    "tiled_product": SUMMING,
    "fused_product": SUMMING | {"mul"},
    **dict.fromkeys(["column_dots", "cluster_sums", "add_rank_one"], SUMMING | {"fma"}),
}
# These take float64 operands by design, and do only a little for each row.
MIXED = {"advance", "turn", "embed_rows", "solve_blocks"}


def architecture_name(architecture):
    return "sm_" + "".join(map(str, architecture))


@cache
def launched_kernels():
    """Numba's compiled CUDA kernels, by name and precision."""
    small_products_fused = mock.patch.object(covariances, "FEWEST_FUSED_ROWS", 20)
    with EmulatedGpu().plugged_in() as gpu, gpu.backend.session(), small_products_fused:
        launch_every_kernel(gpu.backend, rows=20)
    kernels = {describe_kernel(kernel.entry_name): kernel for kernel in gpu.compiled}
    assert len(kernels) == len(gpu.compiled)
    return dict(sorted(kernels.items()))


def fused_product(family, columns, vectors, dtype):
    """One variant of that CUDA kernel, as a product of this shape launches it."""
    one = np.ones(1)
    kernel = FlatKernel(np.array([family]), np.array([True]), np.ones((1, columns)), one, one)
    small_products_fused = mock.patch.object(covariances, "FEWEST_FUSED_ROWS", 1)
    with EmulatedGpu().plugged_in() as gpu, small_products_fused:
        points = gpu.backend.to_device(np.ones((1, columns)), dtype)
        weights = gpu.backend.to_device(np.ones((1, vectors)))
        gpu.backend.kernel_product(kernel, points, points, weights)
    (compiled,) = gpu.compiled
    return compiled


def ptx_of(kernel, architecture=USUAL):
    return kernel.library.get_asm_str(architecture)


def stray_float64_operations(name, ptx):
    """The instructions that touch a float64, beyond those allowed to this kernel in float32."""
    operations = re.findall(r"^\s+(?:@\S+ +)?([a-z]\w*)\S*\.f64\b", ptx, re.MULTILINE)
    return set(operations) - FLOAT64_ALLOWED.get(name, set())
