"""The step that runs a small fit under ``compute-sanitizer``."""

import re

from profiling.gpu.verdict.jobs import Job, Outcome, Phase
from profiling.gpu.verdict.schedule import CHECK_SECONDS
from profiling.gpu.verdict.settings import REHEARSAL_ROWS, Settings, find_tool
from profiling.gpu.verdict.steps import (
    Finding,
    Outcomes,
    Status,
    Step,
    combined,
    mishap,
    mishaps,
    quote,
    skipped,
)

_NAME = "sanitizer"
_WORKLOAD = "profiling.gpu.verdict.small_fit"
_TOOLS = ("memcheck", "racecheck")
_ROWS = 333  # Several tiles, the last of them ragged
_OPTIONS = (
    "--error-exitcode=9",
    "--kernel-name=kns=nugpr_numba",  # NVIDIA's own kernels would take most of the time.
    "--report-api-errors=no",  # The libraries probe with calls that fail. A real failure raises.
    "--launch-timeout=0",  # The imports come before the first CUDA call, and may be slow.
    "--show-backtrace=device",
    "--print-limit=20",
)
_SUMMARY = re.compile(r"^=+ (?:ERROR|RACECHECK) SUMMARY: ((\d+) .*)$", re.MULTILINE)


def step(settings: Settings) -> Step:
    if settings.device == "cpu":
        return skipped(_NAME, "this run is on the CPU")
    if settings.is_rehearsal:
        command = settings.python(_WORKLOAD, REHEARSAL_ROWS)
        job = Job("the fit", command, Phase.CHECK, CHECK_SECONDS, settings.side_by_side(_NAME))
        return Step(_NAME, "sanitizer.log", [job], _judge_rehearsal)
    program = find_tool("compute-sanitizer")
    if program is None:
        return skipped(_NAME, "compute-sanitizer, from the CUDA Toolkit, was not found")
    jobs = []
    for tool in _TOOLS:
        command = [program, f"--tool={tool}", *_OPTIONS, *settings.python(_WORKLOAD, _ROWS)]
        jobs.append(Job(tool, command, Phase.CHECK, CHECK_SECONDS, settings.side_by_side(tool)))
    return Step(_NAME, "sanitizer.log", jobs, _judge)


def _judge_rehearsal(outcomes: Outcomes) -> Finding:
    ran = Finding(Status.SKIPPED, "the fit ran on the emulator, which the tool cannot watch")
    return combined(mishaps(outcomes, outcomes) or [ran])


def _judge(outcomes: Outcomes) -> Finding:
    return combined([_judge_tool(tool, outcome) for tool, outcome in outcomes.items()])


def _judge_tool(tool: str, outcome: Outcome) -> Finding:
    if "Device not supported" in outcome.output:
        return Finding(Status.SKIPPED, f"{tool} does not support this device")
    summary = _SUMMARY.search(outcome.output)
    if summary and int(summary[2]):
        own_lines = [line for line in outcome.output.splitlines() if line.startswith("=====")]
        return Finding(Status.FAILED, f"{tool}: {summary[1]}", quote("\n".join(own_lines[:20])))
    if outcome.exit_status != 0:
        return mishap(tool, outcome)
    if not (summary and outcome.records):
        return Finding(Status.FAILED, f"{tool} did not see the fit through", quote(outcome.output))
    return Finding(Status.PASSED, f"{tool}: {summary[1]}")
