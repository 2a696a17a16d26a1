"""Compiles translated PTX with the system's C compiler, and runs it."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from tests.backends.cuda.harness.ptx import translate

# Integers wrap and registers are reinterpreted, as in PTX; and no multiply is fused unasked.
COMPILE = "cc -O1 -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-math-errno -shared -fPIC"

FAULTS = {
    -1: "a misaligned access, or one outside every array that was passed",
    -2: "a misaligned access, or one outside shared memory",
    -3: "the threads of a block did not all reach the same barrier",
}


class KernelFault(AssertionError):
    """Something that a device would answer with a crash, a hang or silent damage."""


@cache
def _load(ptx):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernel.so")
        command = [*COMPILE.split(), "-I", Path(__file__).parent, "-xc", "-", "-o", library, "-lm"]
        subprocess.run(command, input=translate(ptx), text=True, check=True)
        return ctypes.CDLL(str(library)).run_grid


def run(ptx, grid, block, words, arrays, reverse=False):
    """``words`` are the kernel's parameters, and ``arrays`` all the memory that it may touch."""
    operands = (
        np.array(grid, np.uint32),
        np.array(block, np.uint32),
        np.array(words, np.int64),
        np.array([(array.ctypes.data, array.nbytes) for array in arrays], np.uint64),
    )
    status = _load(ptx)(*(operand.ctypes for operand in operands), len(arrays), int(reverse))
    if status:
        raise KernelFault(FAULTS[status])


def run_in_both_orders(ptx, grid, block, words, arrays):
    """No kernel uses an atomic, so any bit that changes with the order of the threads is a race."""
    inputs = [array.copy() for array in arrays]
    run(ptx, grid, block, words, arrays, reverse=True)
    reversed_outputs = [array.tobytes() for array in arrays]
    for array, saved in zip(arrays, inputs, strict=True):
        array[...] = saved
    run(ptx, grid, block, words, arrays)
    if [array.tobytes() for array in arrays] != reversed_outputs:
        raise KernelFault("a race: the result depends on the order of the threads")
