"""What Nsight Systems would show of a run on the emulated GPU: its ranges, and the work in each."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from unittest import mock

import nvtx

from tests.backends.cuda.harness.arrays import ledger


@dataclass
class Range:
    label: str
    before: Counter = field(default_factory=ledger.copy)
    used: Counter | None = None
    children: list["Range"] = field(default_factory=list)

    def walk(self):
        yield self
        for child in self.children:
            yield from child.walk()

    def named(self, label):
        return [each for each in self.walk() if each.label == label]

    def evaluations(self, label=None):
        """The traffic from each factorisation to the next, in one L-BFGS stage or in them all."""
        for stage in self.named(label) if label else list(self.walk())[1:]:
            starts = [child.before for child in stage.children if child.label == "factorise"]
            yield from (later - earlier for earlier, later in pairwise(starts))


@contextmanager
def timeline():
    """Yields the root range. The real NVTX is still called."""
    open_ranges, real_annotate = [Range("all")], nvtx.annotate

    @contextmanager
    def annotate(label, **keywords):
        current = Range(label)
        open_ranges[-1].children.append(current)
        open_ranges.append(current)
        try:
            with real_annotate(label, **keywords):
                yield
        finally:
            open_ranges.pop().used = ledger - current.before

    with mock.patch("nugpr_numba.backends.cuda.backend.nvtx", mock.Mock(annotate=annotate)):
        yield open_ranges[0]
