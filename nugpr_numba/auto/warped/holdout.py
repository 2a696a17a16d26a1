"""The rows that are held aside, to validate a model by rows that it has not learned from."""

from dataclasses import dataclass

import numpy as np

FAR_WEIGHT = 0.25  # The rows of a block err together, so each counts for less than a near row.
_ROWS_A_BLOCK = 25  # A block is about as much evidence as so many random rows.
_MOST_NEAR_ROWS, _MOST_ROWS_A_GAP = 5000, 200
_GAPS, _GAP_SHARE, _LATEST_SHARE = 8, 0.008, 0.06


@dataclass(frozen=True, eq=False)
class Holdout:
    """Rows taken at random lie next to the learning rows, so they cannot show what a model does far
    from its data. Whole blocks of rows can, and so can the latest dates.
    """

    learning: np.ndarray
    near: np.ndarray
    far: np.ndarray  # A sample of the rows in the blocks
    blocks: np.ndarray  # The block of each of those

    @property
    def held(self) -> np.ndarray:
        return np.concatenate([self.near, self.far])

    @property
    def far_evidence(self) -> float:
        return min(_ROWS_A_BLOCK * len(np.unique(self.blocks)), len(self.far))

    @classmethod
    def choose(
        cls,
        coords: np.ndarray,
        dates: np.ndarray | None,
        near: np.ndarray,
        rng: np.random.Generator,
    ) -> "Holdout":
        count, blocks = len(coords), []
        size = int(_GAP_SHARE * count)
        for centre in coords[rng.choice(count, _GAPS, replace=False)]:
            gaps = coords - centre
            distances = np.einsum("ij,ij->i", gaps, gaps)
            blocks.append(np.argpartition(distances, size)[:size])
        if dates is not None:
            blocks.append(np.argsort(dates, kind="stable")[-int(_LATEST_SHARE * count) :])
        block_of = np.full(count, -1)
        for at, rows in enumerate(blocks):
            block_of[rows] = at
        members = (np.flatnonzero(block_of == at) for at in range(len(blocks)))
        far = np.concatenate([near[:0], *(rng.permutation(m)[:_MOST_ROWS_A_GAP] for m in members)])
        is_learning = block_of < 0
        is_learning[near] = False
        return cls(np.flatnonzero(is_learning), near[block_of[near] < 0], far, block_of[far])


def random_rows(count: int, rng: np.random.Generator) -> np.ndarray:
    """A fifth of a small table, and an ever smaller fraction of a large one."""
    size = min(count // 5, count // 10 + 500, _MOST_NEAR_ROWS)
    return np.sort(rng.choice(count, size, replace=False))
