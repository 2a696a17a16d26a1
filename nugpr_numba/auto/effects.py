"""How much each column matters to the whole stack, from predictions with that column moved.

A few training rows each take each of a few values of the column. How much a row's predictions then
differ is the column's *importance*, interactions included. How much their average over the rows
differs is its *own effect*, which is the variance of its partial dependence.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.auto.likelihoods.families import Additive, Poisson
from nugpr_numba.auto.model import AutoModel
from nugpr_numba.auto.unknown import spread_values
from nugpr_numba.parallel.executors import Executor

_MOST_VALUES, _MOST_ROWS = 32, 16
_MOST_CELLS = 2e7  # A wide table takes fewer of both.
_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Effects:
    importances: np.ndarray  # They sum to 1.
    own: np.ndarray  # As fractions of the variance of y


def _values(column: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return values that stand for a column, and the fraction of the rows that each stands for."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) > most:
        values, counts = np.unique(spread_values(column, False, most), return_counts=True)
    return values, counts / counts.sum()


def _predictions(executor: Executor, model: AutoModel, cells: np.ndarray) -> np.ndarray:
    """They are means or probabilities. The GP's variance hardly moves those, and is left out."""
    latents = model.latents(executor, cells, with_variance=False)
    if isinstance(model.training.targets.likelihood, Additive | Poisson):
        distribution = model.pooled(latents, np.ones(len(cells)))
        return getattr(distribution, "estimate", distribution.mean)[:, None]
    return np.exp(model.pooled_classes(latents))


def _variance_of_y(model: AutoModel) -> float:
    targets = model.training.targets[: model.training.learned]
    exposure = np.exp(targets.offset)
    y, weights = targets.y / exposure[:, None], targets.weights * exposure
    variance = np.average((y - np.average(y, 0, weights)) ** 2, 0, weights).sum()
    # Two classes have one mark, and two probabilities.
    return float(variance) * (2 if model.likelihood == "bernoulli" else 1)


def measure_effects(executor: Executor, model: AutoModel) -> Effects:
    used, width = model.encoder.used, len(model.encoder.fields)
    side = (_MOST_CELLS / width**2 / 2) ** 0.5
    rows = model.examples[: int(np.clip(side, 2, _MOST_ROWS))]
    rows = np.where(model.encoder.unknown(rows), model.donors[: len(rows)], rows)
    most = int(np.clip(2 * side, 6, _MOST_VALUES))
    total, own = np.zeros((2, width))
    for span in spans(len(used), _CELLS_AT_ONCE // (most * rows.size)):
        grids = {at: _values(model.examples[:, at], most) for at in used[span]}
        queries = []
        for at, (values, _) in grids.items():
            moved = np.repeat(rows[None], len(values), axis=0)
            moved[:, :, at] = values[:, None]
            queries.append(moved.reshape(-1, width))
        ends = np.cumsum([len(each) for each in queries])[:-1]
        answers = np.split(_predictions(executor, model, np.vstack(queries)), ends)
        for (at, (values, fractions)), found in zip(grids.items(), answers, strict=True):
            found = found.reshape(len(values), len(rows), -1)
            moves = found - np.tensordot(fractions, found, 1)
            total[at] = fractions @ np.square(moves).mean(axis=1).sum(axis=1)
            own[at] = fractions @ np.square(moves.mean(axis=1)).sum(axis=1)
    return Effects(total / (total.sum() or 1.0), own / (_variance_of_y(model) or np.inf))


def effects_of(executor: Executor, model: AutoModel) -> Effects:
    return model.remember("effects", lambda: measure_effects(executor, model))
