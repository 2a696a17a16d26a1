"""Benchmarks and profiles. Run each from the top of a checkout, as ``python -m profiling.X``."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, spec_from_file_location
from typing import Any

# Released commands whose modules now live elsewhere. They keep working under their old names.
_MOVED = {
    "profiling.gpu_report": "profiling.gpu.report",
    "profiling.nsight_commands": "profiling.gpu.nsight_commands",
    "profiling.nsight_workload": "profiling.gpu.nsight_workload",
}


class _MovedCommands:
    """Tells Python's import system which file an old name now stands for."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> ModuleSpec | None:
        moved = find_spec(_MOVED[name]) if name in _MOVED else None
        return moved and spec_from_file_location(name, moved.origin)


sys.meta_path.append(_MovedCommands)
