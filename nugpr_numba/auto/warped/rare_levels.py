"""The effects of levels that have too few rows for the warped GP to learn them.

To that GP, all rare levels of a category are one level. Their own effects are random effects on
what it leaves of y, with variances that are estimated as Schall (1991) does.
"""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.auto.columns.encoding import Inputs
from nugpr_numba.auto.columns.fields import ENOUGH_ROWS
from nugpr_numba.auto.latent import Latent

_SWEEPS = 40
_FIRST_FRACTION = 0.3  # Of the GP's variance, which the effects take at the start
_PRIOR_ROWS = 10.0  # They say that the GP's own variance is right.


@dataclass(frozen=True, eq=False)
class CommonLevels:
    """Turns a table's codes into the warped GP's, where a rare level is zero like a new one."""

    tables: list[np.ndarray]  # For each category, the GP's code for each of the table's
    knows_new: np.ndarray  # Whether enough rows were rare to show what a new level is like

    @classmethod
    def of(cls, codes: np.ndarray, level_counts: list[int], fewest_rows: int) -> "CommonLevels":
        tables, rare_rows = [], []
        for own, count in zip(codes.T, level_counts, strict=True):
            sizes = np.bincount(own, minlength=count)
            is_common = (sizes >= fewest_rows) & (np.arange(count) > 0)
            tables.append(np.cumsum(is_common) * is_common)
            rare_rows.append(sizes[~is_common].sum())
        return cls(tables, np.array(rare_rows) >= ENOUGH_ROWS)

    @property
    def counts(self) -> list[int]:
        return [int(table.max()) + 1 for table in self.tables]

    def applied(self, inputs: Inputs) -> Inputs:
        codes = np.empty_like(inputs.codes)
        for at, table in enumerate(self.tables):
            codes[:, at] = table[inputs.codes[:, at]]
        return replace(inputs, codes=codes)

    def positions(self, codes: np.ndarray) -> np.ndarray:
        """Number the rare levels across all the categories. A common one gets -1."""
        positions, start = np.empty_like(codes), 0
        for at, table in enumerate(self.tables):
            positions[:, at] = np.where(table[codes[:, at]] == 0, start + codes[:, at], -1)
            start += len(table)
        return positions


@dataclass(frozen=True, eq=False)
class RareEffects:
    """The first two have an entry for each of `CommonLevels.positions`, and a last one of zero."""

    means: np.ndarray
    variances: np.ndarray
    shrinkage: float  # What the effects leave of the GP's variance, on a row that has any
    left_out: np.ndarray  # (rows, 2): the sum of a row's effects without that row, and its variance

    @classmethod
    def fit(
        cls, levels: CommonLevels, codes: np.ndarray, errors: np.ndarray, variance: np.ndarray
    ) -> "RareEffects":
        """The ``errors`` are the GP's, with their ``variance``. An endless one leaves a row out."""
        positions, size = levels.positions(codes), sum(map(len, levels.tables)) + 1
        is_used = (positions >= 0).any(axis=1) & np.isfinite(variance)
        positions, rest, variance = positions[is_used], errors[is_used], variance[is_used]
        start = _FIRST_FRACTION * float(np.median(variance)) if len(variance) else 0.0
        priors, shrinkage = np.full(codes.shape[1], start), 1.0
        means, variances = np.zeros((2, size))
        ends = np.cumsum([0, *map(len, levels.tables)])
        for _ in range(_SWEEPS):
            precisions, freedom = 1 / (shrinkage * variance), 0.0
            for at, own in enumerate(positions.T % size):
                span, rest = slice(*ends[at : at + 2]), rest + means[own]
                totals = np.bincount(own, precisions, size)[span]
                variances[span] = priors[at] / (1 + priors[at] * totals)
                means[span] = variances[span] * np.bincount(own, precisions * rest, size)[span]
                rest = rest - means[own]
                settled = float(variances[span] @ totals)
                priors[at] = (means[span] @ means[span] + start) / (settled + 1)
                freedom += settled
            spare = max(len(rest) - freedom, 0.0)
            shrinkage = (float(np.sum(rest**2 / variance)) + _PRIOR_ROWS) / (spare + _PRIOR_ROWS)

        left_out = np.zeros((len(errors), 2))
        own, precisions = positions % size, precisions[:, None]
        others = variances[own] / np.maximum(1 - variances[own] * precisions, 1e-9)
        left_out[is_used, 0] = (means[own] - others * precisions * rest[:, None]).sum(axis=1)
        left_out[is_used, 1] = others.sum(axis=1)
        return cls(means, variances, float(shrinkage), left_out)

    def _added(self, latent: Latent, mean: np.ndarray, variance: np.ndarray) -> Latent:
        kept = np.where(variance > 0, self.shrinkage, 1.0)
        return Latent(
            latent.mean + mean[:, None], kept * latent.variance + variance, kept * latent.noise
        )

    def added(self, latent: Latent, positions: np.ndarray) -> Latent:
        return self._added(latent, self.means[positions].sum(1), self.variances[positions].sum(1))

    def added_without(self, latent: Latent, rows: np.ndarray) -> Latent:
        return self._added(latent, *self.left_out[rows].T)
