"""How much memory this process may still take, and the refusal of requests that need more."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from nugpr_numba.errors import MemoryLimitError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Linux limits a container's memory through cgroups. For v2 and then v1, these are the folder, the
# file with the limit, the file with the usage, and the prefix of the fields in memory.stat.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Requests up to this size are not checked, because the check would cost more than they do.
_ALWAYS_GRANTED = 16 * 2**20


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _field(path: Path, name: str) -> int | None:
    """Read the number after ``name`` from a file that has one field on each line."""
    for line in _read(path).splitlines():
        words = line.replace(":", " ").split()
        if words[:1] == [name]:
            return int(words[1])
    return None


def _system_room() -> Iterator[int]:
    kilobytes = _field(_PROC / "meminfo", "MemAvailable")
    if kilobytes is not None:
        yield 1024 * kilobytes
    elif hasattr(os, "sysconf"):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _container_room() -> Iterator[int]:
    """Yield the bytes left under each limit on the process's own cgroup or on any above it."""
    groups = {Path(".")}
    for line in _read(_PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            groups |= {own, *own.parents}
    for mount, limit_file, usage_file, prefix in _CGROUP_FILES:
        for folder in (_CGROUPS / mount / group for group in groups):
            limit, usage = _read(folder / limit_file).strip(), _read(folder / usage_file).strip()
            if limit.isdigit() and usage.isdigit():
                # Usage counts the file cache, which the system gives up before it kills anything.
                fields = (f"{prefix}active_file", f"{prefix}inactive_file")
                cache = sum(_field(folder / "memory.stat", field) or 0 for field in fields)
                yield int(limit) - int(usage) + cache


def _process_room() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind, usage_field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * (_field(_PROC / "self/status", usage_field) or 0)


def available_bytes() -> int:
    """Return the least memory that the system, the container or ``ulimit`` still allows."""
    return max(min([*_system_room(), *_container_room(), *_process_room()], default=sys.maxsize), 0)


def require(
    needed: float, purpose: str, remedy: str, free_bytes: Callable[[], int] | None = None
) -> None:
    """Raise `MemoryLimitError` unless ``needed`` bytes are available, by default on the host."""
    if needed <= _ALWAYS_GRANTED:
        return
    available = (free_bytes or available_bytes)()
    if needed > available:
        raise MemoryLimitError(
            f"{purpose} needs {needed / 1e9:,.2f} GB, and {available / 1e9:,.2f} GB of memory "
            f"is available. {remedy}"
        )
