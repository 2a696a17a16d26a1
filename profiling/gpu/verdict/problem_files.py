"""The job that writes a step's problems, and where the other jobs find them."""

import sys
from collections.abc import Sequence
from pathlib import Path

from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.schedule import SETUP_SECONDS
from profiling.gpu.verdict.settings import Settings

DATA_JOB = "the data"


def problem_path(folder: Path, name: str) -> Path:
    return folder / f"{name.replace('/', '-')}.pickle"


def data_job(names: Sequence[str], settings: Settings) -> Job:
    command = [
        sys.executable,
        "-m",
        "profiling.gpu.verdict.problems",
        str(settings.scratch),
        *names,
    ]
    if settings.data is not None:
        command.append(f"--data={settings.data}")
    return Job(DATA_JOB, command, Phase.SETUP, SETUP_SECONDS, settings.side_by_side("data"))
