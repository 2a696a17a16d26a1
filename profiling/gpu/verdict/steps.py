"""A step of the report is some jobs, and a function that judges their outcomes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

from profiling.gpu.verdict.jobs import Job, Outcome

Outcomes = Mapping[str, Outcome]  # By the job's name
_QUOTED_LINES = 25
_QUOTED_WIDTH = 300


class Status(Enum):
    """From best to worst."""

    PASSED = "passed"
    SKIPPED = "skipped"  # In whole or in part
    TIMED_OUT = "TIMED OUT"
    FAILED = "FAILED"


@dataclass(frozen=True)
class Finding:
    status: Status
    gist: str  # One line, for the verdict
    text: str = ""  # Markdown


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    log: str  # The file that takes its jobs' output. Steps may share one.
    jobs: Sequence[Job]
    judge: Callable[[Outcomes], Finding]


def skipped(name: str, reason: str) -> Step:
    return Step(name, "", [], lambda _: Finding(Status.SKIPPED, reason))


def worst(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=list(Status).index)


def combined(findings: Sequence[Finding]) -> Finding:
    """A step that found nothing has not passed."""
    if not findings:
        return Finding(Status.FAILED, "it gave no result")
    status = worst(each.status for each in findings)
    gist = "; ".join(each.gist for each in findings if each.gist)
    text = "\n\n".join(each.text for each in findings if each.text)
    return Finding(status, gist, text)


def quote(output: str) -> str:
    lines = output.strip().splitlines()[-_QUOTED_LINES:]
    return "\n".join(["```", *(line[:_QUOTED_WIDTH] for line in lines), "```"])


def mishap(name: str, outcome: Outcome) -> Finding:
    """The finding of a job that did not end well."""
    gist = f"{name} {outcome.ending}"
    if outcome.lacked_time:
        return Finding(Status.SKIPPED, gist)
    text = f"The last output of {name}:\n\n{quote(outcome.output)}"
    if outcome.timed_out:
        return Finding(Status.TIMED_OUT, gist, text)
    last_line = outcome.output.strip().rpartition("\n")[2]
    return Finding(Status.FAILED, f"{gist} ({last_line[:_QUOTED_WIDTH]})", text)


def mishaps(outcomes: Outcomes, names: Iterable[str]) -> list[Finding]:
    return [mishap(name, outcomes[name]) for name in names if outcomes[name].exit_status != 0]
