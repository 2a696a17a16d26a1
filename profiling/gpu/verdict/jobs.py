"""A job is a process that is killed, with all of its descendants, when its time is up."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

from profiling.gpu.verdict import records
from profiling.gpu.verdict.records import Record

CHECKOUT = Path(__file__).resolve().parents[3]
_KEPT_BYTES = 200_000  # Of each end of a job's output.
_SECONDS_TO_DIE = 0.5  # A process that is stuck in the driver may never die.


class Phase(Enum):
    SETUP = auto()  # Side by side, before all else
    CHECK = auto()  # Side by side, and not timed
    TIMED = auto()  # One at a time


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    command: Sequence[str]
    phase: Phase
    seconds: float  # Its time limit
    environment: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    exit_status: int | None = None  # None if the job was killed, or was never started.
    timed_out: bool = False  # It passed its own time limit.
    seconds: float = 0.0
    output: str = ""
    records: Sequence[Record] = ()

    @property
    def lacked_time(self) -> bool:
        """The run's time was up before the job's own, which is no fault of the job."""
        return self.exit_status is None and not self.timed_out

    @property
    def ending(self) -> str:
        if self.timed_out:
            return f"timed out after {self.seconds:.0f} s"
        if self.exit_status is None:
            return f"was {'stopped' if self.seconds else 'not started'} for lack of time"
        if self.exit_status < 0:
            return f"was ended by signal {-self.exit_status}"
        return f"exited with {self.exit_status}"


class RunningJob:
    def __init__(self, job: Job, deadline: float, scratch: Path) -> None:
        """``deadline`` is a value of `time.monotonic`."""
        self.job = job
        self._deadline = deadline
        self._began = time.monotonic()
        folder = Path(tempfile.mkdtemp(dir=scratch))
        self._output = folder / "output"
        self._records = folder / "records"
        own = {records.PATH_VARIABLE: str(self._records), "PYTHONUNBUFFERED": "1"}
        # A file, because a pipe could fill up, or be held open by a descendant.
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                job.command,
                cwd=CHECKOUT,
                env={**os.environ, **job.environment, **own, "PYTHONFAULTHANDLER": "1"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                process_group=0,
            )

    def is_over(self) -> bool:
        return self._process.poll() is not None or time.monotonic() >= self._deadline

    def finish(self) -> Outcome:
        """Kill whatever is left of the job, and collect what it wrote."""
        exit_status = self._process.poll()
        seconds = time.monotonic() - self._began
        # A profiler may move the program that it starts out of the process group.
        strays = _descendants(self._process.pid) if exit_status is None else []
        for target in (-self._process.pid, *strays):
            with suppress(ProcessLookupError, PermissionError):
                os.kill(target, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_DIE)
        return Outcome(
            exit_status=exit_status,
            timed_out=exit_status is None,
            seconds=seconds,
            output=_both_ends(self._output),
            records=records.read(self._records),
        )


def _descendants(ancestor: int) -> list[int]:
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):  # The process has just ended.
            after_name = path.read_bytes().rpartition(b")")[2]
            parents[int(path.parent.name)] = int(after_name.split()[1])
    family = [ancestor]
    for member in family:
        family.extend(child for child, parent in parents.items() if parent == member)
    return family[1:]


def _both_ends(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        kept = file.read(_KEPT_BYTES)
        if size > 2 * _KEPT_BYTES:
            kept += b"\n[The middle is left out.]\n"
            file.seek(size - _KEPT_BYTES)
        kept += file.read(_KEPT_BYTES)
    return kept.decode(errors="replace")
