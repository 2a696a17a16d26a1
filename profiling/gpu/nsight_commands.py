"""The command lines for Nsight Systems and Nsight Compute, and the reading of the latter's table.

``python -m profiling.gpu.nsight_commands`` prints those that write files for Nsight's viewers.
"""

import csv
import re
import shlex
import sys
from collections import defaultdict
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

# What Nsight Compute shows as Duration, Compute (SM) Throughput and Memory Throughput.
METRICS = (
    "gpu__time_duration.sum",
    "sm__throughput.avg.pct_of_peak_sustained_elapsed",
    "gpu__compute_memory_throughput.avg.pct_of_peak_sustained_elapsed",
)
# The package's name is only in a kernel's mangled name. This leaves out CuPy's and cuBLAS's.
_NCU = "ncu --profile-from-start off --kernel-name-base mangled --kernel-name regex:nugpr_numba"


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
    return [*_NCU.split(), *options.split(), *_workload("kernels")]


def throughput_command(log: Path, rows: int) -> list[str]:
    options = f"--metrics {','.join(METRICS)} --csv --print-units base --print-kernel-base mangled"
    workload = [*_workload("kernels"), "--rows", str(rows)]
    return [*_NCU.split(), *options.split(), "--log-file", str(log), *workload]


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
    """From the log of `throughput_command`, in which ncu's own messages begin with ``==``."""
    lines = dropwhile(lambda line: not line.startswith('"ID"'), log.splitlines())
    launches: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for row in csv.DictReader(line for line in lines if not line.startswith("==")):
        value = row["Metric Value"].replace(",", "").replace("n/a", "nan")
        launches[row["ID"], row["Kernel Name"]][row["Metric Name"]] = float(value)
    return sorted(
        Throughput(*describe_kernel(mangled), *(values[metric] for metric in METRICS))
        for (_, mangled), values in launches.items()
    )


if __name__ == "__main__":
    for command in (timeline_command("paper"), timeline_command("default"), details_command()):
        print(shlex.join(command))
