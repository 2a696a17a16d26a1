"""A fitted automatic model, which never changes, and its answers in the user's units."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.calibration.distributions import Counts, RealValues
from nugpr_numba.auto.calibration.fitting import (
    Calibration,
    ClassCalibration,
    CountCalibration,
    RealCalibration,
)
from nugpr_numba.auto.calibration.surroundings import Surroundings
from nugpr_numba.auto.columns.encoding import Encoder
from nugpr_numba.auto.fallback import Fallback
from nugpr_numba.auto.predictor import Latent, Predictor
from nugpr_numba.auto.transform.model import Rows
from nugpr_numba.auto.transform.neighbourhoods import coords_of
from nugpr_numba.backends import Size
from nugpr_numba.parallel.executors import Executor

_DONORS = 16  # An unknown cell is tried with this many values from the training rows.
_ROWS_AT_ONCE = 2**18
_ROWS_A_PERMUTATION = 200


@dataclass(frozen=True, eq=False)
class AutoModel:
    likelihood: str
    encoder: Encoder
    predictor: Predictor
    calibration: Calibration
    surroundings: Surroundings | None  # Only real values have them.
    y_offset: float
    y_scale: float
    examples: np.ndarray  # The cells of a sample of the training rows
    outliers: np.ndarray
    facts: dict[str, Any]  # What the summary tells
    fallback: Fallback | None = None
    _cache: dict[str, Any] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether the plain model was kept. Only a learned structure has a second kernel term."""
        return len(self.predictor.structure.smoothness) == 1

    def size(self, queries: int, is_joint: bool = False) -> Size:
        return self.predictor.engine.size(queries, is_joint).for_compiled_code()

    def _made(self, cells: np.ndarray) -> Rows:
        structure = self.predictor.structure
        return structure.apply(structure.knots.design(self.encoder.inputs(cells)))

    def _donors(self) -> np.ndarray:
        """Evenly spread values of each column, paired at random between the columns."""
        donors, rng = np.empty((_DONORS, self.examples.shape[1])), np.random.default_rng(0)
        for at, column in enumerate(self.examples.T):
            values = column[~np.isnan(column)]
            if self.encoder.fields[at].role == "category":
                # A new level is like any old one, however common. Those seen once are NaN here.
                values = np.unique(column, equal_nan=False)
            values = np.sort(values if len(values) else column)
            evenly = (2 * np.arange(_DONORS) + 1) * len(values) // (2 * _DONORS)
            donors[:, at] = rng.permutation(values[evenly])
        return donors

    def typical_row(self) -> np.ndarray:
        """The cells of a row with the middle value of each number, and the commonest categories."""
        row = np.array([field.fill for field in self.encoder.fields])
        for at in self.encoder.positions("category"):
            codes = self.examples[~np.isnan(self.examples[:, at]), at].astype(np.intp)
            row[at] = np.bincount(codes, minlength=1).argmax()
        return row

    def _known(self, executor: Executor, cells: np.ndarray, with_spread: bool) -> Latent:
        """For real values, the noise that comes back makes up the calibrated squared scale."""
        design = self.predictor.structure.knots.design(self.encoder.inputs(cells))
        made = self.predictor.structure.apply(design)
        latent = self.predictor.latent(executor, made, with_spread or self.fallback is not None)
        if self.fallback is not None:
            latent = self.fallback.blended(executor, design, latent)
        if self.likelihood == "poisson":
            return replace(latent, noise=np.zeros(len(cells)))
        if not (
            with_spread and isinstance(self.calibration, RealCalibration) and self.surroundings
        ):
            return latent
        total = latent.variance + latent.noise
        coords = coords_of(self.predictor.structure, made.features)
        signs = self.surroundings.signs(coords, total, executor.threads)
        growth = (self.calibration.scale(total, signs) * self.calibration.shape.std) ** 2 / total
        return Latent(latent.mean, growth * latent.variance, growth * latent.noise)

    def latent(self, executor: Executor, cells: np.ndarray, with_spread: bool = True) -> Latent:
        """A row with an unknown cell gets the average over the values that the cell might have had.

        How much those differ is added to its variance.
        """
        unknown, outputs = self.encoder.unknown(cells), self.predictor.structure.outputs
        mean, (variance, noise) = np.empty((len(cells), outputs)), np.empty((2, len(cells)))
        is_doubtful = unknown.any(axis=1)
        for rows, tries in (
            (np.flatnonzero(~is_doubtful), 1),
            (np.flatnonzero(is_doubtful), _DONORS),
        ):
            for some in (rows[each] for each in spans(len(rows), _ROWS_AT_ONCE // tries)):
                filled = cells[some]
                if tries > 1:
                    filled = np.where(unknown[some, None], self._donors(), filled[:, None])
                found = self._known(executor, filled.reshape(-1, cells.shape[1]), with_spread)
                means = found.mean.reshape(len(some), tries, outputs)
                mean[some] = means.mean(axis=1)
                noise[some] = found.noise.reshape(-1, tries).mean(axis=1)
                variance[some] = found.variance.reshape(-1, tries).mean(axis=1) + means.var(
                    axis=1
                ).mean(axis=1)
        return Latent(mean, variance, noise)

    def mean(self, executor: Executor, cells: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        if isinstance(self.calibration, CountCalibration):
            return self.distribution(self.latent(executor, cells), exposure).mean
        return self.y_offset + self.y_scale * self.latent(executor, cells, False).mean[:, 0]

    def distribution(self, latent: Latent, exposure: np.ndarray) -> RealValues | Counts:
        if isinstance(self.calibration, CountCalibration):
            return self.calibration.counts(latent, exposure)
        assert isinstance(self.calibration, RealCalibration)
        shape, std = self.calibration.shape, self.y_scale * np.sqrt(latent.variance + latent.noise)
        return RealValues(self.y_offset + self.y_scale * latent.mean[:, 0], std / shape.std, shape)

    def log_probabilities(self, executor: Executor, cells: np.ndarray) -> np.ndarray:
        assert isinstance(self.calibration, ClassCalibration)
        return self.calibration.log_probabilities(self.latent(executor, cells))

    def samples(
        self, executor: Executor, cells: np.ndarray, exposure: np.ndarray, count: int, seed: int
    ) -> np.ndarray:
        """Each row has its calibrated distribution, and the rows are tied as the GP ties them."""
        latent, engine = self.latent(executor, cells), self.predictor.engine
        distribution, rng = self.distribution(latent, exposure), np.random.default_rng([seed, 1])
        inputs = self._made(cells).features
        mean, std = (each[:, :1] for each in engine.moments(executor, inputs, True, False))
        shared = (engine.samples(executor, inputs, count, seed, False)[:, 0] - mean) / np.maximum(
            std, 1e-300
        )
        own = latent.noise
        if isinstance(distribution, Counts):
            own = own + 1 / np.maximum(distribution.mean, 1e-100)
        tied = (latent.variance / (latent.variance + own) * (std[:, 0] > 0))[:, None]
        scores = np.sqrt(tied) * shared + np.sqrt(1 - tied) * rng.standard_normal(shared.shape)
        return distribution.at_scores(scores)

    def importances(self, executor: Executor) -> np.ndarray:
        """How far shuffling each column moves the latent mean, squared, as a fraction of all."""
        if "importances" not in self._cache:
            cells, used = self.examples[:_ROWS_A_PERMUTATION], self.encoder.used
            cells = np.where(self.encoder.unknown(cells), self._donors()[0], cells)
            shuffled = np.repeat(cells[None], len(used) + 1, axis=0)
            for copy, at in zip(shuffled[1:], used, strict=True):
                copy[:, at] = np.roll(cells[:, at], 1)
            made = self._made(shuffled.reshape(-1, cells.shape[1]))
            means = self.predictor.latent(executor, made, False).mean.reshape(len(shuffled), -1)
            moves = np.zeros(cells.shape[1])
            moves[used] = np.mean((means[1:] - means[0]) ** 2, axis=1)
            self._cache["importances"] = moves / (moves.sum() or 1.0)
        return self._cache["importances"].copy()
