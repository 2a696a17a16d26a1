"""Runs the jobs of all steps, phase by phase, and hands over each step as soon as it ends."""

import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from profiling.gpu.verdict.jobs import Job, Outcome, Phase, RunningJob
from profiling.gpu.verdict.steps import Finding, Outcomes, Status, Step, quote

# The time limits of the jobs are those of a run of this length, and grow with a longer one. It
# leaves 15 seconds of eight minutes to start, to kill the last jobs and to write the verdict.
USUAL_SECONDS = 465
CHECK_SECONDS = 170
SETUP_SECONDS = 90  # It takes a few, unless the libraries come from a slow disk.
_PHASE_SECONDS = {
    Phase.SETUP: SETUP_SECONDS,
    Phase.CHECK: CHECK_SECONDS,
    Phase.TIMED: USUAL_SECONDS,
}
_FEWEST_SECONDS = 5  # No job can end in less, so it is not started.
_POLL_SECONDS = 0.05


class Schedule:
    def __init__(
        self,
        steps: Sequence[Step],
        on_end: Callable[[Step, Outcomes, Finding], None],
        seconds: float,
        cores: int,
        scratch: Path,
    ) -> None:
        self._open = list(steps)
        self._on_end = on_end
        self._deadline = time.monotonic() + seconds
        self._stretch = seconds / USUAL_SECONDS
        self._cores = cores
        self._scratch = scratch
        self._outcomes: dict[Job, Outcome] = {}

    def run(self, phase: Phase) -> None:
        """Jobs start in the order of their steps, so the last steps are the ones to lose out."""
        end = min(self._deadline, time.monotonic() + self._stretch * _PHASE_SECONDS[phase])
        most_at_once = 1 if phase is Phase.TIMED else self._cores
        waiting = deque(job for step in self._open for job in step.jobs if job.phase is phase)
        running: list[RunningJob] = []
        try:
            while waiting or running:
                while waiting and len(running) < most_at_once:
                    running += self._start(waiting.popleft(), end)
                time.sleep(_POLL_SECONDS)
                for each in [each for each in running if each.is_over()]:
                    running.remove(each)
                    self._finish(each)
                self._hand_over()
            self._hand_over()
        finally:
            for each in running:  # After an interrupt, no job may keep the GPU.
                each.finish()

    def abandon(self, reason: str) -> None:
        for step in self._open:
            self._on_end(step, {}, Finding(Status.SKIPPED, reason))
        self._open.clear()

    def _start(self, job: Job, end: float) -> list[RunningJob]:
        now = time.monotonic()
        if end - now < self._stretch * _FEWEST_SECONDS:
            self._outcomes[job] = Outcome()
            return []
        try:
            return [RunningJob(job, min(end, now + self._stretch * job.seconds), self._scratch)]
        except OSError as error:
            self._outcomes[job] = Outcome(exit_status=127, output=str(error))
            return []

    def _finish(self, running: RunningJob) -> None:
        outcome = running.finish()
        if time.monotonic() >= self._deadline:
            outcome = replace(outcome, timed_out=False)
        self._outcomes[running.job] = outcome

    def _hand_over(self) -> None:
        for step in list(self._open):
            if all(job in self._outcomes for job in step.jobs):
                self._open.remove(step)
                outcomes = {job.name: self._outcomes[job] for job in step.jobs}
                self._on_end(step, outcomes, _judged(step, outcomes))


def _judged(step: Step, outcomes: Outcomes) -> Finding:
    try:
        return step.judge(outcomes)
    except Exception as error:  # Output that no one foresaw must not cost the other steps.
        gist = f"its output could not be read ({error!r})"
        return Finding(Status.FAILED, gist, quote(traceback.format_exc()))
