"""The steps that describe the machine, look for a GPU, and run the package's self-test on it."""

import sys

from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.schedule import CHECK_SECONDS, SETUP_SECONDS
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import Finding, Outcomes, Status, Step, combined, mishaps, skipped

_PROBE = "profiling.gpu.verdict.probe"


def step(settings: Settings) -> Step:
    needs_gpu = settings.device == "cuda" and not settings.is_rehearsal
    tasks = ["describe", "find-gpu"] if needs_gpu else ["describe"]
    jobs = [
        Job(task, [sys.executable, "-m", _PROBE, task], Phase.SETUP, SETUP_SECONDS)
        for task in tasks
    ]
    return Step("machine", "checks.log", jobs, _judge)


def has_no_gpu(outcomes: Outcomes) -> bool:
    """Only the driver's own word counts. After a crash or a time-out, there may well be one."""
    return any({"has_gpu": False} in outcome.records for outcome in outcomes.values())


def _judge(outcomes: Outcomes) -> Finding:
    found = [Finding(Status.PASSED, each["description"]) for each in outcomes["describe"].records]
    return combined(mishaps(outcomes, outcomes) + found)


def self_test_step(settings: Settings) -> Step:
    if settings.device == "cpu":
        return skipped("self-test", "this run is on the CPU")

    def judge(outcomes: Outcomes) -> Finding:
        passed = Finding(Status.PASSED, f"the {settings.label('cuda')} can be used")
        return combined(mishaps(outcomes, outcomes) or [passed])

    command = settings.python(_PROBE, "self-test")
    job = Job("self-test", command, Phase.CHECK, CHECK_SECONDS, settings.side_by_side("self-test"))
    return Step("self-test", "checks.log", [job], judge)
