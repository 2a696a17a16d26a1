"""For whoever has a GPU: check its answers, time it beside the CPU, and profile each CUDA kernel.

It writes one Markdown file, which says which parts were left out and why. It ends by printing a
verdict of a few lines, to paste into a bug report.
"""

import argparse
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from nugpr_numba.backends.cuda import load_backend
from nugpr_numba.datasets import make_3d
from nugpr_numba.errors import DeviceError
from profiling.gpu.nsight_commands import read_throughputs, throughput_command
from profiling.gpu.nsight_workload import PAPER_ROWS
from profiling.gpu.starts import CHECKOUT, time_starts
from profiling.gpu.timing import run, time_contestant
from profiling.harness.cases import PAPER_EPOCHS
from profiling.harness.report import number, table
from profiling.harness.runner import machine
from profiling.harness.runs import FAILED, Problem

GPU_TESTS = CHECKOUT / "tests" / "backends" / "cuda"
_PACKAGES = ("nugpr_numba", "numba-cuda", "cupy-cuda12x", "cupy-cuda13x", "nvtx")
_FIGURES = {"seconds": "seconds", "device_mb": "GPU MB", "rmse": "RMSE", "coverage": "coverage"}
_QUOTED_LINES = 200
# Round-off can lead training along another path, and a GPU refines further. Both move predictions
# by a small share of their std, and a wrong result moves them by far more.
_LARGEST_DISTANCE = 0.25


@dataclass(frozen=True)
class Finding:
    text: str
    failed: bool = False
    gist: str = ""  # This goes into the verdict. It is the first line of the text by default.

    def summary(self, title: str) -> str:
        gist = self.gist or self.text.strip("`\n").splitlines()[0]
        return f"{title}: {'FAILED. ' * self.failed}{gist}"


def _quote(output: str) -> str:
    return "\n".join(["```", *output.strip().splitlines()[-_QUOTED_LINES:], "```"])


def _has(python: str, module: str) -> bool:
    code = f"from importlib.util import find_spec; raise SystemExit(not find_spec({module!r}))"
    return run([python, "-c", code])[0] == 0


def describe_machine() -> Finding:
    versions = []
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    text = ", ".join([machine(), *versions])
    if shutil.which("nvidia-smi"):
        query = "--query-gpu=name,compute_cap,memory.total,driver_version"
        text += "; " + "; ".join(
            run(["nvidia-smi", query, "--format=csv,noheader"])[1].splitlines()
        )
    return Finding(text)


def run_tests(folder: Path) -> Finding:
    if not (_has(sys.executable, "pytest") and _has(sys.executable, "hypothesis")):
        return Finding('Left out: they need pytest and Hypothesis, from pip install ".[dev]".')
    status, output = run(
        [sys.executable, "-m", "pytest", "-m", "gpu", "-q", "--tb=short", str(folder)]
    )
    return Finding(_quote(output), status != 0, output.strip().rpartition("\n")[2])


def compare_starts(devices: Sequence[str], rows: int) -> Finding:
    """The last of the devices is the one whose answers are trusted."""
    try:
        starts = {device: time_starts(device, rows) for device in devices}
    except RuntimeError as error:
        return Finding(_quote(str(error)), True, str(error).strip().rpartition("\n")[2])
    lines = [
        [device, *map(number, (each.cold, each.cached, each.warm, each.rmse))]
        for device, each in starts.items()
    ]
    gist = "; ".join(
        "{} {} s cold, {} s cached, {} s warm, RMSE {}".format(*each) for each in lines
    )
    text = (
        f"{table(['device', 'cold', 'cached', 'warm', 'RMSE'], lines)}\n\n"
        f"Seconds for a default fit of {rows:,} rows and a prediction with std: with nothing "
        "compiled, in a new process that finds the compiled code on disk, and in a process that "
        "has made the fit before."
    )
    if len(devices) == 1:
        return Finding(text, gist=gist)
    distance = starts[devices[0]].distance(starts[devices[-1]])
    agreement = f"The predictions differ by {distance:.2g} of their std."
    return Finding(f"{text} {agreement}", not distance < _LARGEST_DISTANCE, f"{gist}. {agreement}")


def compare_times(device: str, rows: int, epochs: int, peer_python: str) -> Finding:
    runs: dict[str, tuple[str, dict[str, int]]] = {
        "NuGPR()": ("nugpr", {}),
        f"Algorithm 1, {epochs} epochs": ("algorithm1", {"epochs": epochs}),
    }
    notes = [
        f"On {device}: {rows:,} rows of the paper's 3-D set, whose noise is 0.4. Seconds are the "
        "fit plus the prediction with std, after a warm-up. GPU MB is what the memory pool claimed."
    ]
    if _has(peer_python, "gpytorch"):
        runs[f"GPyTorch exact, {epochs} epochs"] = "gpytorch", {"epochs": epochs}
    else:
        notes.append("Left out: GPyTorch is not installed. Pass --peer-python one that has it.")

    problem, lines, failed = Problem(**vars(make_3d(rows))), [], False
    for label, (entry, settings) in runs.items():
        python = peer_python if entry == "gpytorch" else sys.executable
        result = time_contestant(python, entry, problem, device=device, **settings)
        lines.append([label, *(number(result.get(name, math.nan)) for name in _FIGURES)])
        if result["status"] == FAILED:
            notes.append(f"{label} failed:\n\n{_quote(result['error'])}")
            failed = True
    text = "\n\n".join([table(["contestant", *_FIGURES.values()], lines), *notes])
    return Finding(text, failed, "; ".join(f"{line[0]} {line[1] or 'no'} s" for line in lines))


def profile_kernels(rows: int) -> Finding:
    if shutil.which("ncu") is None:
        return Finding("Left out: ncu, from NVIDIA Nsight Compute, is not on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ncu.csv")
        status, output = run(throughput_command(path, rows))
        log = path.read_text() if path.exists() else ""
    if "ERR_NVGPUCTRPERM" in log + output:
        advice = "Left out: the driver keeps its counters from this user. ncu says how to get them:"
        return Finding(f"{advice}\n\n{_quote(log + output)}")
    try:
        launches = read_throughputs(log)
    except (KeyError, ValueError, AttributeError):  # Another version's table: quote it as it is.
        launches = []
    if status or not launches:
        return Finding(f"ncu gave no figures:\n\n{_quote(log + output)}", failed=True)
    lines = []
    # They come sorted by time, so this keeps the longest launch of each.
    longest = {(each.kernel, each.precision): each for each in launches}
    for each in longest.values():
        figures = each.nanoseconds / 1e3, each.compute_percent, each.memory_percent
        lines.append([each.kernel, each.precision, *map(number, figures)])
    header = ["kernel", "precision", "microseconds", "% of peak compute", "% of peak memory"]
    gist = "; ".join(
        f"{a} in {b} at {c}% of peak compute" for a, b, _, c, _ in lines if a == "fused_product"
    )
    paper = "The paper's covariance kernel reaches 85% of compute and 77% of memory."
    return Finding(f"{table(header, lines)}\n\nAn RBF kernel on {rows:,} rows. {paper}", gist=gist)


def _findings(options: argparse.Namespace) -> Iterator[tuple[str, Finding]]:
    yield "Machine", describe_machine()
    on_gpu = options.device == "cuda"
    if on_gpu:
        try:
            load_backend()
        except DeviceError as error:
            yield "GPU", Finding(f"{_quote(str(error))}\n\nAll the rest is left out.", failed=True)
            return
    needs_gpu = Finding("Left out: this run is on the CPU.")
    yield "Tests on the GPU", run_tests(GPU_TESTS) if on_gpu else needs_gpu
    yield "Cold and warm", compare_starts(["cuda", "cpu"] if on_gpu else ["cpu"], options.rows)
    yield "Times", compare_times(options.device, options.rows, options.epochs, options.peer_python)
    yield "Share of peak throughput", profile_kernels(options.rows) if on_gpu else needs_gpu


def _executable(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise argparse.ArgumentTypeError(f"{name} is not a program")
    return str(Path(path).absolute())  # Not resolved, which would leave a virtual environment.


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m profiling.gpu.report", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results/gpu-report.md"), help="default: %(default)s")
    add("--device", choices=("cuda", "cpu"), default="cuda", help="cpu tries the command out")
    add("--rows", type=int, default=PAPER_ROWS, help="default: %(default)s")
    add("--epochs", type=int, default=PAPER_EPOCHS, help="default: %(default)s")
    add(
        "--peer-python",
        type=_executable,
        default=sys.executable,
        metavar="PYTHON",
        help="of an environment with GPyTorch, whose CUDA packages may conflict with ours",
    )
    options = parser.parse_args(argv)
    if options.rows < 10 or options.epochs < 1:
        parser.error("--rows must be at least 10, and --epochs at least 1")

    options.out.parent.mkdir(parents=True, exist_ok=True)
    failed, verdict = False, []
    with options.out.open("w", encoding="utf-8") as report:
        print("# nugpr_numba GPU report\n", file=report)
        for title, finding in _findings(options):
            failed |= finding.failed
            verdict.append(finding.summary(title))
            # Flushed, so that a crash in a later part leaves the earlier ones.
            for stream in (report, sys.stdout):
                print(f"## {title}\n\n{finding.text}\n", file=stream, flush=True)
        verdict.insert(0, f"nugpr_numba on {options.device}: {'FAILED' if failed else 'passed'}")
        print(f"Written to {options.out}\n")
        for stream in (report, sys.stdout):
            print(
                "## Verdict, to paste into a bug report\n",
                _quote("\n".join(verdict)),
                sep="\n",
                file=stream,
            )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
