"""Each kernel as it is really launched, and what ``ptxas`` makes of it for an architecture."""

import os
import re
import subprocess
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from profiling.gpu.nsight_commands import describe_kernel
from profiling.gpu.nsight_kernels import launch_every_kernel
from tests.backends.cuda.harness.gpu import EmulatedGpu

# Turing to Blackwell, as Numba names them when it compiles for a device.
ARCHITECTURES = ((7, 5, ""), (8, 0, ""), (8, 6, ""), (8, 9, ""), (9, 0, "a"), (12, 0, "a"))

# What a float32 kernel may do in float64, which most GPUs run 64 times slower. The last three
# wait for memory, and `fused_product` only adds up.
SUMMING = {"add", "cvt", "ld", "mov", "st"}
FLOAT64_ALLOWED = {
    "fused_product": SUMMING,
    **dict.fromkeys(["column_dots", "cluster_sums", "add_rank_one"], SUMMING | {"fma"}),
}


@dataclass(frozen=True)
class Resources:
    registers: int
    shared_bytes: int
    local_bytes: int  # The stack frame, which holds any spilled registers.


def architecture_name(architecture):
    return "sm_" + "".join(map(str, architecture))


@cache
def launched_kernels():
    """Numba's compiled kernels, by name and precision."""
    with EmulatedGpu().plugged_in() as gpu, gpu.backend.session():
        launch_every_kernel(gpu.backend, rows=20)
    kernels = {describe_kernel(kernel.entry_name): kernel for kernel in gpu.compiled}
    assert len(kernels) == len(gpu.compiled)
    return dict(sorted(kernels.items()))


def ptx_of(kernel, architecture=(8, 6, "")):
    return kernel.library.get_asm_str(architecture)


def stray_float64_operations(name, ptx):
    """The instructions that touch a float64, beyond those allowed to this kernel in float32."""
    operations = re.findall(r"^\s+(?:@\S+ +)?([a-z]\w*)\S*\.f64\b", ptx, re.MULTILINE)
    return set(operations) - FLOAT64_ALLOWED.get(name, set())


def assemble(kernel, architecture):
    ptxas = metadata.distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    command = [ptxas, "-v", f"-arch={architecture_name(architecture)}", "-o", os.devnull, "-"]
    done = subprocess.run(
        command, input=ptx_of(kernel, architecture), text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    shared = re.search(r"(\d+) bytes smem", done.stderr)
    return Resources(
        registers=int(re.search(r"Used (\d+) registers", done.stderr)[1]),
        shared_bytes=int(shared[1]) if shared else 0,
        local_bytes=int(re.search(r"(\d+) bytes stack frame", done.stderr)[1]),
    )
