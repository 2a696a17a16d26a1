"""The files of a report. They are brought up to date as each step ends."""

import json
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from profiling.gpu.verdict.steps import Finding, Outcomes, Status, Step, worst

_UNFINISHED = Finding(Status.SKIPPED, "it has not ended")
_VERDICTS = {
    Status.PASSED: "passed",
    Status.SKIPPED: "incomplete",
    Status.TIMED_OUT: "FAILED",
    Status.FAILED: "FAILED",
}
_EXIT_STATUSES = {"passed": 0, "FAILED": 1, "incomplete": 3}  # A wrong flag gives 2.


class Folder:
    def __init__(self, path: Path, subject: str, steps: Sequence[Step], copy: Path | None) -> None:
        """``copy`` is one more place for the Markdown."""
        self._path = path
        self._subject = subject
        self._pages = [path / "report.md", copy] if copy else [path / "report.md"]
        self._began = time.monotonic()
        self.findings = dict.fromkeys((step.name for step in steps), _UNFINISHED)
        self._jobs: dict[str, Any] = {}
        for page in self._pages:
            page.parent.mkdir(parents=True, exist_ok=True)
        for step in steps:
            if step.log:
                (path / step.log).unlink(missing_ok=True)
        self._write()

    def add(self, step: Step, outcomes: Outcomes, finding: Finding) -> None:
        self.findings[step.name] = finding
        self._jobs[step.name] = {
            name: {"ending": each.ending, "seconds": each.seconds, "records": each.records}
            for name, each in outcomes.items()
        }
        for name, outcome in outcomes.items():
            with (self._path / step.log).open("a", encoding="utf-8") as log:
                print(f"#### {step.name}: {name} {outcome.ending}\n{outcome.output}", file=log)
        self._write()
        print(self._section(step.name), end="\n\n", flush=True)

    @property
    def verdict(self) -> str:
        return _VERDICTS[worst(each.status for each in self.findings.values())]

    @property
    def exit_status(self) -> int:
        return _EXIT_STATUSES[self.verdict]

    def summary(self) -> str:
        seconds = time.monotonic() - self._began
        lines = [f"nugpr_numba {self._subject}: {self.verdict}, after {seconds:.0f} s"]
        for name, finding in self.findings.items():
            lines.append(f"{name}: {finding.status.value}. {finding.gist}")
        return "\n".join(["## Verdict, to paste into a bug report", "", "```", *lines, "```"])

    def _section(self, name: str) -> str:
        finding = self.findings[name]
        return f"## {name}: {finding.status.value}\n\n{finding.gist}\n\n{finding.text}".strip()

    def _write(self) -> None:
        parts = [f"# nugpr_numba {self._subject}", self.summary()]
        parts += map(self._section, self.findings)
        for page in self._pages:
            page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        steps = {
            name: {"status": each.status.value, "gist": each.gist, "jobs": self._jobs.get(name, {})}
            for name, each in self.findings.items()
        }
        results = {"subject": self._subject, "verdict": self.verdict, "steps": steps}
        (self._path / "results.json").write_text(json.dumps(_without_nan(results), indent=1))


def _without_nan(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
