"""The command lines for Nsight Systems and Nsight Compute, and the reading of the latter's table.

``python -m profiling.gpu.nsight_commands`` prints those that write files for Nsight's viewers.
"""

import csv
import re
import shlex
import sys
from collections import defaultdict
from dataclasses import dataclass

# What Nsight Compute shows as Duration, Compute (SM) Throughput and Memory Throughput.
METRICS = (
    "gpu__time_duration.sum",
    "sm__throughput.avg.pct_of_peak_sustained_elapsed",
    "gpu__compute_memory_throughput.avg.pct_of_peak_sustained_elapsed",
)
_NCU_OPTIONS = (
    "--profile-from-start off "
    # By default ncu locks the GPU's clocks, which is not ours to do on a shared machine.
    "--clock-control none "
    # The package's name is only in a kernel's mangled name. This leaves out CuPy's and cuBLAS's.
    "--kernel-name-base mangled --kernel-name regex:nugpr_numba"
)


@dataclass(frozen=True, order=True)
class Throughput:
    kernel: str
    precision: str
    nanoseconds: float
    compute_percent: float
    memory_percent: float


def _workload(name: str) -> list[str]:
    return [sys.executable, "-m", "profiling.gpu.nsight_workload", name]


def timeline_command(workload: str) -> list[str]:
    options = (
        "--trace=cuda,nvtx,cublas,cusolver --capture-range=cudaProfilerApi "
        f"--capture-range-end=stop --force-overwrite=true --output=nugpr-{workload}"
    )
    return ["nsys", "profile", *options.split(), *_workload(workload)]


def details_command() -> list[str]:
    options = "--set full --import-source yes --force-overwrite --export nugpr-kernels"
    return ["ncu", *_NCU_OPTIONS.split(), *options.split(), *_workload("kernels")]


def throughput_options() -> list[str]:
    """With these, ncu prints the table that `read_throughputs` reads."""
    table = "--csv --print-units base --print-metric-name name --print-kernel-base mangled"
    return [*_NCU_OPTIONS.split(), "--metrics", ",".join(METRICS), *table.split()]


def describe_kernel(mangled: str) -> tuple[str, str]:
    """A kernel's name, and the lowest precision among its arrays."""
    name, rest = mangled, mangled.removeprefix("_ZN")
    # The package, its modules and the function follow one another, each after its length.
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        name, rest = rest[length.end() : end], rest[end:]
    name = name.rpartition("_")[0]  # It ends in the digest that names its cached code.
    return name, "float32" if "ArrayIf" in rest else "float64"


def read_throughputs(log: str) -> list[Throughput]:
    """The table's lines begin with a quote, unlike ncu's messages and the program's own output."""
    lines = (line for line in log.splitlines() if line.startswith('"'))
    launches: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for row in csv.DictReader(lines):
        if row.get("Metric Name") in METRICS:  # Other rows hold advice.
            value = row["Metric Value"].replace(",", "").replace("n/a", "nan")
            launches[row["ID"], row["Kernel Name"]][row["Metric Name"]] = float(value)
    return sorted(
        Throughput(*describe_kernel(mangled), *(values[metric] for metric in METRICS))
        for (_, mangled), values in launches.items()
    )


if __name__ == "__main__":
    for command in (timeline_command("paper"), timeline_command("default"), details_command()):
        print(shlex.join(command))
