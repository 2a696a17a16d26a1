"""Prints the table of registers and shared memory in docs/gpu.md."""

from profiling.gpu.instructions import resources
from profiling.harness.report import table
from tests.backends.cuda.harness.assembler import ARCHITECTURES, USUAL, launched_kernels


def resources_table():
    def registers(kernel):
        if kernel is None:
            return ""
        most = max(resources(kernel, each).registers for each in ARCHITECTURES)
        return f"{resources(kernel, USUAL).registers} ({most})"

    lines, kernels = [], launched_kernels()
    for name in sorted({name for name, _ in kernels}):
        both = [kernels.get((name, precision)) for precision in ("float32", "float64")]
        shared = resources(both[1], USUAL).shared_bytes
        lines.append([f"`{name}`", *map(registers, both), f"{shared:,}"])
    return table(["CUDA kernel", "float32", "float64", "shared bytes"], lines)


if __name__ == "__main__":
    print(resources_table())
