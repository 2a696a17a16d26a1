"""The step that asks Nsight Compute for each CUDA kernel's share of peak throughput."""

import math
from functools import partial

from profiling.gpu.nsight_commands import read_throughputs, throughput_options
from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.schedule import CHECK_SECONDS
from profiling.gpu.verdict.settings import Settings, find_tool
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
from profiling.harness.markdown import number, table

_NAME = "ncu"
_SECONDS = 70
# This builds the diagonal blocks of Algorithm 1, as the paper's `generate_covar` does.
_COVARIANCE = ("indexed_covariance", "float32")
_REFUSALS = {
    "ERR_NVGPUCTRPERM": "the driver keeps its counters from this user",
    "Failed to initialize the profiler": "ncu cannot read this machine's counters",
}
_HEADER = ("kernel", "precision", "microseconds", "% of peak compute", "% of peak memory")


def step(settings: Settings) -> Step:
    if settings.device == "cpu":
        return skipped(_NAME, "this run is on the CPU")
    rows = settings.rows_of_a_profile()
    workload = settings.python("profiling.gpu.nsight_workload", "kernels", "--rows", rows)
    compiling = Job("compiling", workload, Phase.CHECK, CHECK_SECONDS, settings.side_by_side(_NAME))
    if settings.is_rehearsal:
        return Step(_NAME, "ncu.log", [compiling], _judge_rehearsal)
    program = find_tool("ncu")
    if program is None:
        return skipped(_NAME, "ncu, from NVIDIA Nsight Compute, was not found")
    command = [program, *throughput_options(), *workload]
    profiling = Job("ncu", command, Phase.TIMED, _SECONDS, settings.caches(_NAME))
    return Step(_NAME, "ncu.log", [compiling, profiling], partial(_judge, rows))


def _judge_rehearsal(outcomes: Outcomes) -> Finding:
    ran = Finding(Status.SKIPPED, "the workload ran on the emulator, which has no counters")
    return combined(mishaps(outcomes, outcomes) or [ran])


def _judge(rows: int, outcomes: Outcomes) -> Finding:
    outcome = outcomes["ncu"]
    for message, reason in _REFUSALS.items():
        if message in outcome.output:
            return Finding(Status.SKIPPED, reason, quote(outcome.output))
    if outcome.exit_status != 0:
        return mishap("ncu", outcome)

    # They come sorted by time, so this keeps the longest launch of each.
    longest = {(each.kernel, each.precision): each for each in read_throughputs(outcome.output)}
    covariance = longest.get(_COVARIANCE)
    if covariance is None or math.isnan(covariance.compute_percent):
        gist = "ncu gave no figure for the covariance kernel"
        return Finding(Status.FAILED, gist, quote(outcome.output))
    gist = (
        f"{covariance.kernel} in float32 reaches {covariance.compute_percent:.0f}% of peak compute "
        f"and {covariance.memory_percent:.0f}% of peak memory throughput (the paper: 85% and 77%)"
    )
    lines = []
    for each in longest.values():
        figures = each.nanoseconds / 1e3, each.compute_percent, each.memory_percent
        lines.append([each.kernel, each.precision, *map(number, figures)])
    legend = f"The longest launch of each, for an RBF on {rows:,} rows, with the clocks left alone."
    return Finding(Status.PASSED, gist, f"{table(_HEADER, lines)}\n\n{legend}")
