"""What a job hands back: lines of JSON, each written at once so that it outlives a crash."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

Record = dict[str, Any]
PATH_VARIABLE = "NUGPR_REPORT_RECORDS"


def write(record: Record) -> None:
    """A job that is run by hand has no file, and prints its records."""
    line = json.dumps(record)
    if PATH_VARIABLE not in os.environ:
        print(line)
        return
    with open(os.environ[PATH_VARIABLE], "a", encoding="utf-8") as file:
        print(line, file=file)


def read(path: Path) -> list[Record]:
    records = []
    # A job may have been killed before its first line, or in the middle of its last.
    with suppress(FileNotFoundError, json.JSONDecodeError):
        for line in path.read_text(encoding="utf-8").splitlines():
            records.append(json.loads(line))
    return records
