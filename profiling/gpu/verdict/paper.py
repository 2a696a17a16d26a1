"""The steps of the paper's experiment: Algorithm 1 beside GPyTorch's exact GP, on one device."""

import math
from collections.abc import Mapping
from functools import partial

from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.problem_files import DATA_JOB, data_job, problem_path
from profiling.gpu.verdict.records import Record
from profiling.gpu.verdict.schedule import CHECK_SECONDS
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import Finding, Outcomes, Status, Step, combined, mishaps
from profiling.harness.markdown import number, table

_TIMING = "profiling.gpu.timing"
_OURS, _PEER = "Algorithm 1", "GPyTorch"
_SECONDS_A_PROBLEM = 60
_SMALL_PROBLEM = "1d/1000"
# On the CPU the two are within 2% of each other on each of the paper's sets.
_LARGEST_RMSE_RATIO = 1.1
_HEADER = ("data", "rows", "contestant", "on", "training s", "in all s", "device MB", "RMSE")
_LEGEND = (
    "{epochs} epochs from the same start, after a warm-up. Training leaves out our refinement. In "
    "all adds that, and the prediction with std. Device MB is the most that the memory pool held "
    "in all of it. The paper reports up to 2 times the speed, and 12 times less memory."
)


def kin40k_step(settings: Settings) -> Step:
    rows = settings.rows_of_a_profile()
    if settings.data is None:
        return _step("paper", {f"generated-kin40k/{rows}": "generated, not Kin40k"}, settings)
    return _step("paper", {f"kin40k/{rows}": "Kin40k"}, settings)


def synthetic_step(settings: Settings) -> Step:
    rows = settings.rows_of_a_profile()
    titles = {f"1d/{rows}": "the paper's 1-D set", f"3d/{rows}": "the paper's 3-D set"}
    return _step("paper-synthetic", titles, settings)


def _step(name: str, titles: Mapping[str, str], settings: Settings) -> Step:
    paths = [str(problem_path(settings.scratch, problem)) for problem in titles]
    ours = settings.python(_TIMING, "algorithm1", settings.device, *paths)
    peer = [settings.peer_python, "-m", _TIMING, "gpytorch", _peer_device(settings)]
    small = str(problem_path(settings.scratch, _SMALL_PROBLEM))
    epochs = f"--epochs={settings.epochs}"
    seconds = _SECONDS_A_PROBLEM * len(paths)
    beside = settings.side_by_side(name)
    jobs = [
        data_job([*titles, _SMALL_PROBLEM], settings),
        Job(_OURS, [*ours, epochs], Phase.TIMED, seconds, settings.caches(name)),
        Job(_PEER, [*peer, *paths, epochs], Phase.TIMED, seconds),
    ]
    if settings.device == "cuda":
        # These compile our CUDA kernels and read PyTorch from disk, while the checks are running.
        jobs += [
            Job("compiling", [*ours, "--epochs=1"], Phase.CHECK, CHECK_SECONDS, beside),
            Job("loading", [*peer, small, "--epochs=1"], Phase.CHECK, CHECK_SECONDS, beside),
        ]
    return Step(name, "paper.log", jobs, partial(_judge, list(titles.values()), settings))


def _peer_device(settings: Settings) -> str:
    return "cpu" if settings.is_rehearsal else settings.device  # The emulator cannot run PyTorch.


def _judge(titles: list[str], settings: Settings, outcomes: Outcomes) -> Finding:
    if outcomes[DATA_JOB].exit_status != 0:
        return combined(mishaps(outcomes, [DATA_JOB]))
    findings = mishaps(outcomes, [_OURS, _PEER])
    measured = {name: outcomes[name].records for name in (_OURS, _PEER)}
    if measured[_PEER] and "missing" in measured[_PEER][0]:
        missing = measured.pop(_PEER)[0]["missing"]
        findings.append(Finding(Status.SKIPPED, f"{missing} (see --peer-python)"))

    lines = []
    for place, title in enumerate(titles):
        # A job that was cut short has records of its first problems only.
        results = {name: own[place] for name, own in measured.items() if place < len(own)}
        lines += [_line(title, name, result, settings) for name, result in results.items()]
        findings.append(_compare(title, results, settings))
    if lines:
        text = f"{table(_HEADER, lines)}\n\n{_LEGEND.format(epochs=settings.epochs)}"
        findings.append(Finding(Status.PASSED, "", text))
    return combined(findings)


def _training_seconds(result: Record) -> float:
    return result["fit_seconds"] - result.get("refinement_seconds", 0.0)


def _megabytes(result: Record) -> float:
    return result.get("device_mb") or math.nan  # The emulator has no pool.


def _line(title: str, contestant: str, result: Record, settings: Settings) -> list[str]:
    figures = _training_seconds(result), result["seconds"], _megabytes(result), result["rmse"]
    place = settings.label(result["device"])
    return [title, f"{result['rows']:,}", contestant, place, *map(number, figures)]


def _compare(title: str, results: Mapping[str, Record], settings: Settings) -> Finding:
    parts = []
    for contestant, result in results.items():
        memory = f" {number(result['device_mb'])} MB," if result.get("device_mb") else ""
        parts.append(
            f"{contestant} on the {settings.label(result['device'])} "
            f"{_training_seconds(result):.3g} s,{memory} RMSE {result['rmse']:.4g}"
        )
    gist = f"{title}: {' / '.join(parts) or 'no result'}"

    devices = {_OURS: settings.device, _PEER: _peer_device(settings)}
    for contestant, result in results.items():
        if result["device"] != devices[contestant]:
            return Finding(Status.FAILED, f"{gist}, but {contestant} ran on the wrong device")
        if not math.isfinite(result["rmse"]):
            return Finding(Status.FAILED, gist)
    if len(results) < len(devices):
        return Finding(Status.SKIPPED, gist)
    if results[_OURS]["rmse"] > _LARGEST_RMSE_RATIO * results[_PEER]["rmse"]:
        return Finding(Status.FAILED, f"{gist}, and our RMSE is too far above GPyTorch's")
    return Finding(Status.PASSED, gist)
