"""Block-diagonal matrices in host memory, and how work on them is cut into tasks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba.backends.cpu.blocks import HIGH, LOW
from nugpr_numba.backends.threads import split

_PIECE_ROWS = 256


@dataclass(frozen=True, eq=False)
class CpuLayout:
    offsets: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def bases(self) -> np.ndarray:
        """Where each block begins in the flat array, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(self.sizes**2)])

    @cached_property
    def diagonal_positions(self) -> np.ndarray:
        within = np.arange(self.offsets[-1]) - self.offsets[self.owner]
        return self.bases[self.owner] + within * (self.sizes[self.owner] + 1)

    @cached_property
    def whole_blocks(self) -> np.ndarray:
        return np.column_stack(
            [self.bases[:-1], self.offsets[:-1], self.sizes, 0 * self.sizes, self.sizes]
        )

    @cached_property
    def _row_pieces(self) -> np.ndarray:
        counts = -(-self.sizes // _PIECE_ROWS)
        pieces = np.repeat(self.whole_blocks, counts, axis=0)
        within = np.arange(len(pieces)) - np.repeat(np.cumsum(counts) - counts, counts)
        pieces[:, LOW] = within * _PIECE_ROWS
        pieces[:, HIGH] = np.minimum(pieces[:, LOW] + _PIECE_ROWS, pieces[:, HIGH])
        return pieces

    def block_tasks(self, cost_per_entry: np.ndarray | float) -> list[np.ndarray]:
        """Cut the work into tasks that each hold whole blocks."""
        return [self.whole_blocks[task] for task in split(self.sizes**2 * cost_per_entry)]

    def row_tasks(self, cost_per_entry: float) -> list[np.ndarray]:
        """Cut the work into tasks by rows, so that even one large block keeps all threads busy."""
        pieces = self._row_pieces
        entries = (pieces[:, HIGH] ** 2 - pieces[:, LOW] ** 2) / 2
        return [pieces[task] for task in split(entries * cost_per_entry)]


@dataclass(frozen=True, eq=False)
class CpuBlocks:
    layout: CpuLayout
    data: np.ndarray
    is_triangular: bool = False
