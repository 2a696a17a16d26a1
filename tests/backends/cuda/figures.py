"""Prints the table of registers and shared memory in docs/gpu.md."""

from profiling.gpu.instructions import resources
from profiling.harness.report import table
from tests.backends.cuda.harness.assembler import USUAL, launched_kernels


def resources_table():
    def registers(kernel):
        return "" if kernel is None else str(resources(kernel, USUAL).registers)

    lines, kernels = [], launched_kernels()
    for name in sorted({name for name, _ in kernels}):
        both = [kernels.get((name, precision)) for precision in ("float32", "float64")]
        shared = resources(both[1], USUAL).shared_bytes
        lines.append([f"`{name}`", *map(registers, both), f"{shared:,}"])
    return table(["CUDA kernel", "float32", "float64", "shared bytes"], lines)


if __name__ == "__main__":
    print(resources_table())
