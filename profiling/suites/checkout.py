"""A checkout under test: a process that runs its code, and a cache of its results."""

import hashlib
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from profiling.suites.cases import Case

HERE = Path(__file__).resolve().parents[2]
Result = dict[str, Any]
_SCORING = ("suites/cases.py", "suites/simulators.py", "suites/worker.py", "tables/sets.py")


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(files))).hexdigest()


def _surroundings() -> list[Any]:
    """Return all that a result depends on, besides the package and the table."""
    libraries = [version(name) for name in ("numpy", "scipy", "numba", "scikit-learn")]
    machine = [platform.node(), os.cpu_count(), os.environ.get("OMP_NUM_THREADS")]
    return [_digest(HERE / "profiling" / name for name in _SCORING), libraries, machine]


class Checkout:
    def __init__(self, folder: Path, data: Path, cache: Path, is_fresh: bool = False) -> None:
        """``is_fresh`` runs every case again, so that all times come from one run."""
        if not (folder / "nugpr_numba" / "__init__.py").exists():
            raise FileNotFoundError(f"{folder} is not a checkout: it has no nugpr_numba folder.")
        self._folder, self._data, self._cache = folder.resolve(), data.resolve(), cache
        self._is_fresh = is_fresh
        self._source = _digest((folder / "nugpr_numba").rglob("*.py"))
        self._surroundings = _surroundings()
        self._worker: subprocess.Popen[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._worker is not None:
            self._worker.kill()
            self._worker.communicate()
            self._worker = None

    def result(self, case: Case, seed: int = 0, tuning: dict[str, Any] | None = None) -> Result:
        """Return the case's figures, or its ``failure``. A failure is never cached."""
        request = {"case": asdict(case), "seed": seed, "tuning": tuning or {}}
        is_peer = case.model == "scikit-learn"
        file = case.file(self._data)
        table = _digest([file]) if file is not None and file.exists() else None
        key = json.dumps([request, table, None if is_peer else self._source, self._surroundings])
        path = self._cache / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
        if path.exists() and (is_peer or not self._is_fresh):
            return json.loads(path.read_text())
        result = self._run(request | {"data": str(self._data)})
        if "failure" not in result:
            self._cache.mkdir(parents=True, exist_ok=True)
            # The rename keeps an interrupted run from leaving half a result.
            path.with_suffix(".part").write_text(json.dumps(result))
            path.with_suffix(".part").replace(path)
        return result

    def _run(self, request: dict[str, Any]) -> Result:
        if self._worker is None:
            command = [sys.executable, "-m", "profiling.suites.worker", str(self._folder)]
            self._worker = subprocess.Popen(
                command, cwd=HERE, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        answer = self._worker.stdout.readline()
        if answer:
            return json.loads(answer)
        status = self._worker.wait()
        self.__exit__()
        return {"failure": f"its process ended with status {status}"}
