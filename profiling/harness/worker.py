"""The process in which one run is measured. `profiling.harness.runner` starts it."""

import json
import math
import pickle
import signal
import sys
import time
import warnings
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from profiling.harness.peers import CONTESTANTS
from profiling.harness.probes import PROBES
from profiling.harness.runs import Problem, Result

_STATUS = Path("/proc/self/status")


@dataclass(frozen=True)
class Job:
    entry: str
    settings: dict[str, Any]
    problem: Problem | None
    time_limit: int = 0  # Seconds for the fit and the prediction, or zero for no limit.
    keep: Path | None = None  # Where to pickle the predictions, for figures.


def score(problem: Problem, mean: np.ndarray, std: np.ndarray) -> Result:
    """Return the RMSE, the mean negative log-likelihood, and the coverage of the 95% interval."""
    errors, std = problem.y_unit * (problem.y_test - mean), problem.y_unit * std.astype(float)
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "nll": float(np.mean(0.5 * (errors / std) ** 2 + np.log(std * math.sqrt(2 * math.pi)))),
        "coverage": float(np.mean(np.abs(errors) <= NormalDist().inv_cdf(0.975) * std)),
    }


def measure(job: Job) -> Result:
    problem = job.problem
    if problem is None:
        return PROBES[job.entry](**job.settings)
    settings = dict(job.settings)
    predicts = settings.pop("predicts", True)  # A run that is only timed needs no scores.
    with closing(CONTESTANTS[job.entry](**settings)) as contestant:
        imports_mb = _memory_mb("VmRSS")
        small = problem.thinned(contestant.warm_up_rows)
        with warnings.catch_warnings(action="ignore"):
            contestant.fit(small, brief=True)
            contestant.predict(small.X_test)
        del contestant.model
        _forget_peak_memory()

        # With no handler the alarm ends the process, even in the middle of a peer's C++.
        signal.alarm(job.time_limit)
        start = time.perf_counter()
        contestant.fit(problem)
        fitted = time.perf_counter()
        prediction = contestant.predict(problem.X_test) if predicts else None
        done = time.perf_counter()
        signal.alarm(0)
        peak_mb = _memory_mb("VmHWM")

        if job.keep is not None and prediction is not None:
            mean, std = prediction
            model = contestant.model if job.entry == "algorithm1" else None
            kept = {"problem": problem, "mean": mean, "std": std, "model": model}
            job.keep.write_bytes(pickle.dumps(kept))
        return {
            "rows": len(problem.X),
            "seconds": done - start,
            "fit_seconds": fitted - start,
            "predict_seconds": done - fitted,
            "memory_mb": peak_mb - imports_mb,
            "process_mb": peak_mb,
            **({} if prediction is None else score(problem, *prediction)),
            **contestant.details(),
        }


def _memory_mb(counter: str) -> float:
    """Read one of Linux's memory counters for this process, or return NaN on another system.

    `getrusage` is not used, because its peak would start from that of the parent process.
    """
    if not _STATUS.exists():
        return math.nan
    counters = dict(line.split(":", 1) for line in _STATUS.read_text().splitlines())
    return int(counters[counter].split()[0]) * 1024 / 1e6 if counter in counters else math.nan


def _forget_peak_memory() -> None:
    # Where this is not allowed, the peak includes the warm-up, and errs on the high side.
    with suppress(OSError):
        _STATUS.with_name("clear_refs").write_text("5")


if __name__ == "__main__":
    job_path, result_path = map(Path, sys.argv[1:])
    result_path.write_text(json.dumps(measure(pickle.loads(job_path.read_bytes()))))
