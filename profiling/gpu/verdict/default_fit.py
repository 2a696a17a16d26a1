"""The steps that time the default fit on the GPU and on the CPU, and compare their predictions."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

from profiling.gpu.starts import empty_caches
from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.problem_files import DATA_JOB, data_job, problem_path
from profiling.gpu.verdict.settings import REHEARSAL_ROWS, Settings
from profiling.gpu.verdict.steps import Finding, Outcomes, Status, Step, combined, mishaps
from profiling.harness.markdown import number, table

_STARTS = "profiling.gpu.starts"
_SECONDS = 110  # Most of a cold fit is compiling, which takes the CPU longer than the GPU.
# A GPU refines further, and round-off can lead training along another path. Given an H100's budget,
# the CPU moves its own predictions for the robot arm by 0.17 of their std, and lowers its RMSE.
_LARGEST_DISTANCE = 0.5
_LARGEST_RMSE_RATIO = 1.05
_LEGEND = (
    "NuGPR() on {rows:,} generated rows, and a prediction with std. Cold includes the imports, and "
    "starts from empty caches. Warm is the quickest repeat in the same process."
)


def medium_step(settings: Settings) -> Step:
    return _step("default-fit", "arm", 36_000, settings)


def large_step(settings: Settings) -> Step:
    return _step("default-fit-large", "waves", 1_000_000, settings)


def _step(name: str, kind: str, usual_rows: int, settings: Settings) -> Step:
    rows = settings.rows or (REHEARSAL_ROWS if settings.is_rehearsal else usual_rows)
    problem = f"{kind}/{rows}"
    devices = ["cuda", "cpu"] if settings.device == "cuda" else ["cpu"]
    predictions = {device: settings.scratch / f"{name}-{device}.npy" for device in devices}
    jobs = [data_job([problem], settings)]
    for device, path in predictions.items():
        start = settings.python(_STARTS) if device == "cuda" else [sys.executable, "-m", _STARTS]
        command = [*start, device, str(problem_path(settings.scratch, problem)), str(path)]
        caches = empty_caches(str(settings.scratch / f"{name}-{device}"))
        jobs.append(Job(settings.label(device), command, Phase.TIMED, _SECONDS, caches))
    return Step(name, "default-fit.log", jobs, partial(_judge, rows, predictions, settings))


def _judge(
    rows: int, predictions: dict[str, Path], settings: Settings, outcomes: Outcomes
) -> Finding:
    if outcomes[DATA_JOB].exit_status != 0:
        return combined(mishaps(outcomes, [DATA_JOB]))
    findings = [Finding(Status.PASSED, f"{rows:,} rows")]
    lines = []
    for device in predictions:
        label = settings.label(device)
        if not outcomes[label].records:
            continue
        cold, *repeats = outcomes[label].records
        warm = min((each["seconds"] for each in repeats), default=np.nan)
        lines.append(
            [label, *map(number, (cold["seconds"], warm, cold["rmse"])), cold["posterior"]]
        )
        gist = f"{label} {cold['seconds']:.3g} s cold, {warm:.3g} s warm, RMSE {cold['rmse']:.4g}"
        findings.append(Finding(Status.PASSED, gist))
        if any(each["device"] != device for each in outcomes[label].records):
            findings.append(Finding(Status.FAILED, f"the fit did not run on the {label}"))
    if lines:
        header = ["on", "cold s", "warm s", "RMSE", "posterior"]
        text = f"{table(header, lines)}\n\n{_LEGEND.format(rows=rows)}"
        findings.append(Finding(Status.PASSED, "", text))

    findings += mishaps(outcomes, map(settings.label, predictions))
    if len(lines) == 2:
        findings.append(_compare(np.load(predictions["cuda"]), np.load(predictions["cpu"])))
        on_gpu, on_cpu = (outcomes[settings.label(each)].records[0] for each in ("cuda", "cpu"))
        if not on_gpu["rmse"] <= _LARGEST_RMSE_RATIO * on_cpu["rmse"]:
            findings.append(Finding(Status.FAILED, "the RMSE is too far above the CPU's"))
    else:
        findings.append(Finding(Status.SKIPPED, "there are not two devices' answers to compare"))
    return combined(findings)


def _compare(on_gpu: np.ndarray, on_cpu: np.ndarray) -> Finding:
    """Each array holds the means, and then the stds."""
    gaps = np.linalg.norm(on_gpu - on_cpu, axis=0) / on_cpu[1]
    distance = np.sqrt(np.mean(gaps**2))
    status = Status.PASSED if distance < _LARGEST_DISTANCE else Status.FAILED
    return Finding(status, f"the predictions differ by {distance:.2g} of their std")
