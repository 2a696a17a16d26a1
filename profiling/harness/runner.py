"""Measures each run in a process of its own, and keeps the results on disk as they come."""

import argparse
import json
import os
import pickle
import platform
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import groupby
from pathlib import Path

from profiling.harness import problems
from profiling.harness.contestants import Ours
from profiling.harness.peers import CONTESTANTS
from profiling.harness.probes import PROBES
from profiling.harness.runs import FAILED, FINISHED, PEERS, STOPPED, Result, Run
from profiling.harness.worker import Job

_CHECKOUT = Path(__file__).resolve().parents[2]
_PACKAGES = "numpy scipy numba scikit-learn gpboost gpytorch torch MuyGPyS lightgbm dask"


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `Runner` reads."""
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="the folder of NAME.npz files")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: %(default)s")
    add(
        "--cache",
        type=Path,
        default=Path.home() / ".cache" / "nugpr_numba",
        metavar="DIR",
        help="where the MNIST features are kept (default: ~/.cache/nugpr_numba)",
    )
    add(
        "--peers",
        nargs="*",
        choices=PEERS,
        default=PEERS,
        help="the peers to run (default: all). With none, we run beside their earlier results",
    )
    add("--release", type=Path, metavar="DIR", help="a checkout of a release, to compare with")
    add("--resume", action="store_true", help="skip the runs that are already in the out folder")
    add(
        "--time-limit",
        type=int,
        default=0,
        metavar="SECONDS",
        help="stop a peer after this long, and give its time as a lower bound",
    )
    add("--max-rows", type=int, metavar="N", help="thin every problem, to try the command out")


class Runner:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.folder: Path = options.out.resolve()
        if options.max_rows:
            # A trial has a folder of its own, so that it can never pass for a measurement.
            self.folder /= f"at-most-{options.max_rows}-rows"
        (self.folder / "predictions").mkdir(parents=True, exist_ok=True)
        self._path = self.folder / "results.json"
        earlier = json.loads(self._path.read_text())["runs"] if self._path.exists() else {}
        self.results: dict[str, Result] = earlier
        self._compiled: set[str] = set()

    def run_all(self, runs: Iterable[Run], report: Callable[[], object]) -> int:
        """Measure each distinct run and call ``report`` after it. Returns how many failed."""
        wanted = [run for run in {run.key: run for run in runs}.values() if self._wants(run)]
        turns = wanted if self.options.max_rows else _in_turns(wanted)
        repeats: dict[str, list[Result]] = defaultdict(list)
        for number, run in enumerate(turns, start=1):
            print(f"{datetime.now():%H:%M:%S} [{number}/{len(turns)}] {run.key}", flush=True)
            (own := repeats[run.key]).append(self._measure(run))
            print(f"    {_summary(own[-1])}", flush=True)
            result = sorted(own, key=lambda each: each.get("seconds", 0.0))[len(own) // 2]
            # A stopped run gives only a lower bound on the time, so it never replaces a finished
            # one.
            if not (result["status"] == STOPPED and self.is_finished(run)):
                when = datetime.now(UTC).isoformat(timespec="seconds")
                self.results[run.key] = {**result, "measured": when}
                self._save()
            report()
        return sum(self.results[run.key]["status"] == FAILED for run in wanted)

    def is_finished(self, run: Run) -> bool:
        return self.results.get(run.key, {}).get("status") == FINISHED

    def predictions_path(self, run: Run) -> Path:
        return self.folder / "predictions" / f"{run.stem}.pickle"

    def _wants(self, run: Run) -> bool:
        if run.entry in PEERS and run.entry not in self.options.peers:
            return False
        if run.entry == "release" and self.options.release is None:
            return False
        status = self.results.get(run.key, {}).get("status")
        return not (self.options.resume and status in (FINISHED, STOPPED))

    def _measure(self, run: Run) -> Result:
        options, settings = self.options, dict(run.settings)
        if run.entry in PROBES:
            return _in_new_process(Job(run.entry, settings, None))
        if run.entry == "release":
            settings["checkout"] = str(options.release.resolve())
        if run.family_of is not None:
            if not self.is_finished(run.family_of):
                return {"status": FAILED, "error": f"needs the result of {run.family_of.key}"}
            settings["family"] = self.results[run.family_of.key]["family"]
        try:
            problem = problems.build(run.problem, options.data, options.cache)
        except (OSError, ImportError) as error:
            return {"status": FAILED, "error": str(error)}
        if options.max_rows:
            problem = problem.thinned(options.max_rows)

        contestant = CONTESTANTS[run.entry]
        if issubclass(contestant, Ours) and run.entry not in self._compiled:
            # A small run fills Numba's disk cache first. Otherwise the compiler's memory would
            # count as the fit's.
            brief = {**settings, "epochs": 1} if "epochs" in settings else settings
            _in_new_process(Job(run.entry, brief, problem.thinned(contestant.warm_up_rows)))
            self._compiled.add(run.entry)
        limit = options.time_limit if run.entry in PEERS else 0
        keep = self.predictions_path(run) if "epochs" in settings else None
        return _in_new_process(Job(run.entry, settings, problem, limit, keep))

    def _save(self) -> None:
        # Writing to a second file first means that an interruption cannot destroy earlier results.
        partial = self._path.with_suffix(".partial")
        partial.write_text(json.dumps({"machine": machine(), "runs": self.results}, indent=1))
        partial.replace(self._path)


def _in_turns(runs: list[Run]) -> list[Run]:
    """Repeated runs of one problem take turns, so that a slow spell of the machine hits all."""
    turns = []
    for _, group in groupby(runs, key=lambda run: run.problem):
        own = list(group)
        most = max(run.repeats for run in own)
        turns += [run for turn in range(most) for run in own if turn < run.repeats]
    return turns


def machine() -> str:
    """The processor, the cores that we may use, and the versions that bear on the results."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(": ")[2]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return f"{processor}, {cores} cores; {', '.join(versions)}"


def _in_new_process(job: Job) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        job_path, result_path = Path(folder, "job.pickle"), Path(folder, "result.json")
        job_path.write_bytes(pickle.dumps(job))
        command = [
            sys.executable,
            "-m",
            "profiling.harness.worker",
            str(job_path),
            str(result_path),
        ]
        code = subprocess.run(command, cwd=_CHECKOUT, check=False).returncode
        if result_path.exists():
            return {"status": FINISHED, **json.loads(result_path.read_text())}
    if code == -signal.SIGALRM:
        return {"status": STOPPED, "seconds": job.time_limit}
    return {"status": FAILED, "error": f"its process ended with code {code}"}


def _summary(result: Result) -> str:
    if result["status"] == FAILED:
        return f"failed: {result['error']}"
    names = ("seconds", "memory_mb", "rmse", "nll", "coverage")
    figures = ", ".join(f"{name} {result[name]:.4g}" for name in names if name in result)
    return f"{result['status']}: {figures}"
