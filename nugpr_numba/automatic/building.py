"""From a user's checked table to an `AutoModel`: copies, wild values, units, and then the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nugpr_numba.automatic.copies import merge_copies
from nugpr_numba.automatic.fitting import Fitted, fit
from nugpr_numba.automatic.model import AutoModel
from nugpr_numba.automatic.outliers import wild_rows
from nugpr_numba.automatic.start import plain_structure
from nugpr_numba.automatic.trials import Judge
from nugpr_numba.engine.model import require_room_to_fit
from nugpr_numba.geometry.space import Extent
from nugpr_numba.likelihoods.families import Additive
from nugpr_numba.likelihoods.targets import Targets
from nugpr_numba.problem.data import RawData
from nugpr_numba.problem.settings import Settings
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.structure.holdout import Holdout, random_rows
from nugpr_numba.structure.model import VECTOR_LENGTH, Structure
from nugpr_numba.structure.neighbourhoods import Pool, places_of, predict_sets
from nugpr_numba.tables.encoding import Encoder, Inputs
from nugpr_numba.tables.frames import Column, Frame
from nugpr_numba.teams.team import Team

_EXAMPLES = 1000
_SCREENED_ROWS = 5000  # If none of so many rows is wild, the rest are not worth a look.


@dataclass(frozen=True, eq=False)
class _Plain:
    """The rows that are not wild, in standard units, with the plain model of them."""

    rows: np.ndarray
    targets: Targets
    offset: float
    scale: float
    near: np.ndarray
    structure: Structure


def build_model(
    team: Team,
    settings: Settings,
    columns: list[tuple[str, Column]],
    has_names: bool,
    given: Targets,
    drops_wild_values: bool,
    progress: Progress,
) -> AutoModel:
    counted = np.flatnonzero(given.weights > 0)
    known = [*given.y[counted].T, given.known_noise[counted], given.offset[counted]]
    by_name = sorted((each for _, each in columns), key=lambda each: each.name)
    merged = merge_copies([each.values[counted] for each in by_name], known, given.weights[counted])
    kept = counted[merged.kept]
    columns = [(role, replace(each, values=each.values[kept])) for role, each in columns]
    encoder = Encoder.learn(columns, has_names, given.y[kept])
    cells = encoder.cells(Frame([each for _, each in columns], has_names, len(kept), []))
    inputs, targets = encoder.inputs(cells), replace(given[kept], weights=merged.weights)
    width = inputs.numbers.shape[1] + VECTOR_LENGTH * inputs.codes.shape[1]
    require_room_to_fit(len(kept), 3 * width, targets.y.shape[1], settings)

    def plain_of(rows: np.ndarray) -> _Plain:
        scaled, offset, scale = _in_standard_units(targets[rows])
        near = random_rows(len(rows), np.random.default_rng(settings.seed))
        operands = (inputs[rows], encoder.level_counts, scaled, near)
        return _Plain(
            rows, scaled, offset, scale, near, plain_structure(team, settings, *operands, progress)
        )

    rows = np.arange(len(kept))
    if drops_wild_values:  # The grossest would ruin the plain model, which can then find the rest.
        rows = np.delete(rows, _far_from_all(inputs, targets.y[:, 0], team.threads))
    plain = plain_of(rows)
    if drops_wild_values and len(wild := _far_from_predicted(team, inputs[rows], plain)):
        plain = plain_of(rows := np.delete(rows, wild))

    rng, design = (
        np.random.default_rng([settings.seed, 1]),
        plain.structure.knots.design(inputs[rows]),
    )
    dates = next(
        (np.nan_to_num(cells[rows, at], nan=-np.inf) for at in encoder.positions("date")), None
    )
    holdout = Holdout.choose(plain.structure.apply(design).features, dates, plain.near, rng)
    judge = Judge(team, settings, design, holdout, plain.targets.weights, progress)
    fitted = fit(judge, plain.structure, plain.targets, rng)
    return AutoModel(
        likelihood=given.likelihood.name,
        encoder=encoder,
        predictor=fitted.predictor,
        calibration=fitted.chosen.calibration,
        surroundings=fitted.chosen.surroundings,
        y_offset=plain.offset,
        y_scale=plain.scale,
        examples=cells[rng.permutation(rows)[:_EXAMPLES]],
        outliers=counted[~np.isin(merged.owner, rows)],
        facts={"rows": len(counted), "copies": len(counted) - len(kept)}
        | _facts(fitted, plain, holdout),
    )


def _in_standard_units(targets: Targets) -> tuple[Targets, float, float]:
    """Real values get mean 0 and variance 1, and a new row has the average weight."""
    weights = targets.weights / targets.weights.mean()
    if not isinstance(targets.likelihood, Additive):  # Here a weight counts as so many rows.
        return replace(targets, weights=np.maximum(weights, targets.weights)), 0.0, 1.0
    raw = RawData.of(targets.y, targets.y, targets.known_noise, True, weights)
    data = raw.scaled()
    scaled = replace(targets, y=data.y, known_noise=data.known_noise, weights=weights)
    return scaled, float(raw.offset[0]), float(raw.scale[0])


def _far_from_all(inputs: Inputs, y: np.ndarray, threads: int) -> np.ndarray:
    extent = Extent.of(inputs.numbers)
    places = ((inputs.numbers - extent.centre) / extent.spread).clip(-1e100, 1e100)
    # Rows of different categories count as far apart, so that a rare one can bear itself out.
    places = np.column_stack([places, 100.0 * inputs.codes])
    return wild_rows(places, y, np.arange(len(y)), np.abs(y - np.median(y)), threads)


def _far_from_predicted(team: Team, inputs: Inputs, plain: _Plain) -> np.ndarray:
    structure, targets, everyone = plain.structure, plain.targets, np.arange(len(inputs))
    if len(everyone) < 2:
        return everyone[:0]
    made = structure.apply(structure.knots.design(inputs))
    places, noise = (
        places_of(structure, made.features),
        made.noise / targets.weights + targets.known_noise,
    )
    pool = Pool(places, everyone, team.threads)

    def among(rows: np.ndarray) -> np.ndarray:
        sets = pool.sets(places, rows)
        mean, variance = predict_sets(
            team.backend, structure, made.features, targets.y, noise, sets
        )
        sizes = np.abs(targets.y[rows] - mean)[:, 0] / np.sqrt(variance + noise[rows])
        return wild_rows(places, targets.y[:, 0], rows, sizes, team.threads)

    wild = among(everyone[:_SCREENED_ROWS])  # The rows are in no meaningful order.
    return among(everyone) if len(wild) and len(everyone) > _SCREENED_ROWS else wild


def _facts(fitted: Fitted, plain: _Plain, holdout: Holdout) -> dict[str, Any]:
    """How the model did on the near rows held aside, for the summary."""
    count, targets = len(holdout.near), plain.targets[holdout.near]
    facts: dict[str, Any] = {"held": count}
    if not count:
        return facts
    loss = np.average(fitted.chosen.losses[:count], weights=targets.weights)
    facts["loss"] = float(loss + np.log(plain.scale))
    if isinstance(targets.likelihood, Additive):
        means = {"constant_rmse": 0 * targets.y, "rmse": fitted.chosen.trial.judged.mean}
        if fitted.rival is not None:
            means["rival_rmse"] = fitted.rival.judged.mean
        for name, mean in means.items():
            squares = (targets.y - mean[:count])[:, 0] ** 2
            facts[name] = plain.scale * float(np.average(squares, weights=targets.weights)) ** 0.5
    return facts
