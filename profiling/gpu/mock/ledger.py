"""What has been asked of the mock device."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Ledger:
    # The launches are keyed by a kind and a name, such as ("cupy", "cupy_add").
    launches: Counter = field(default_factory=Counter)
    totals: Counter = field(default_factory=Counter)
    allocations: dict[int, int] = field(default_factory=dict)  # The size at each address
    peak_bytes: int = 0
    is_busy: bool = False  # Whether work has been queued since the host last waited
    open_ranges: list[str] = field(default_factory=list)
    ranges: list[tuple[tuple[str, ...], Counter]] = field(default_factory=list)

    @property
    def held_bytes(self) -> int:
        return sum(self.allocations.values())

    def launch(self, kind: str, name: str) -> None:
        self.launches[kind, name] += 1
        self.totals.update(["launches", f"launches_{kind}"])
        # The outermost range is a whole call, and says nothing of where in it the launch was.
        self.totals["launches_outside_ranges"] += len(self.open_ranges) < 2
        self.is_busy = True

    def wait(self) -> None:
        """The host waits for the device. That counts only if there is anything to wait for."""
        self.totals["synchronisations"] += self.is_busy
        self.is_busy = False

    def compute(self, itemsize: int, operations: float, is_library: bool = True) -> None:
        self.totals[f"float{8 * itemsize}_operations"] += int(operations)
        self.totals[f"library_float{8 * itemsize}_operations"] += is_library * int(operations)

    @contextmanager
    def range(self, label: str) -> Iterator[None]:
        """An NVTX range. Once it ends, its path and what was done in it are added to `ranges`."""
        before = self.totals.copy()
        self.open_ranges.append(label)
        try:
            yield
        finally:
            self.ranges.append((tuple(self.open_ranges), self.totals - before))
            self.open_ranges.pop()

    @contextmanager
    def watch(self) -> Iterator[Counter]:
        """Yields a counter which, after the block, holds what the totals gained in it."""
        before, gained = self.totals.copy(), Counter[str]()
        self.peak_bytes = self.held_bytes
        yield gained
        gained.update(self.totals - before)


ledger = Ledger()
