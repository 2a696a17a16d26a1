"""From a user's checked table to an `AutoModel`: copies, outliers, units, and then the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.columns.encoding import Encoder
from nugpr_numba.auto.columns.frames import Column, Frame
from nugpr_numba.auto.fitting import Fitted, fit
from nugpr_numba.auto.likelihoods.families import Additive, Gaussian
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.model import AutoModel
from nugpr_numba.auto.outliers import far_from_all, far_from_predicted
from nugpr_numba.auto.small_tables import FOLDS, SMALL_TABLE_ROWS, cross_validate
from nugpr_numba.auto.start import plain_structure
from nugpr_numba.auto.transform.holdout import Holdout, random_rows
from nugpr_numba.auto.transform.model import VECTOR_LENGTH, Structure
from nugpr_numba.auto.trials import Judge
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.duplicates import merge_duplicates
from nugpr_numba.gp.model import require_room_to_fit
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor

_EXAMPLES = 1000
_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class _Plain:
    """The rows that are not wild, in standard units, with the plain model of them."""

    targets: Targets
    offset: float
    scale: float
    near: np.ndarray
    structure: Structure


def build_model(
    executor: Executor,
    settings: Settings,
    columns: list[tuple[str, Column]],
    has_names: bool,
    given: Targets,
    drops_outliers: bool,
    progress: Progress,
) -> AutoModel:
    counted = np.flatnonzero(given.weights > 0)
    known = [*given.y[counted].T, given.known_noise[counted], given.offset[counted]]
    by_name = sorted((each for _, each in columns), key=lambda each: each.name)
    values = [each.values[counted] for each in by_name]
    is_discrete = all(c.is_text or len(np.unique(c.values)) <= _FEW_VALUES for c in by_name)
    merged = merge_duplicates(values, known, given.weights[counted], settings.tuning, is_discrete)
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
        near = near[:0] if _is_small(scaled) else near
        structure = plain_structure(
            executor,
            settings,
            inputs[rows],
            encoder.level_counts,
            scaled,
            near,
            progress,
            np.argsort(kept[rows]),
        )
        return _Plain(scaled, offset, scale, near, structure)

    rows = np.arange(len(kept))
    if drops_outliers:  # The grossest would ruin the plain model, which can then find the rest.
        rows = np.delete(rows, far_from_all(inputs, targets.y[:, 0], executor.threads))
    plain = plain_of(rows)
    if drops_outliers:
        outliers = far_from_predicted(executor, inputs[rows], plain.structure, plain.targets)
        if len(outliers):
            rows = np.delete(rows, outliers)
            plain = plain_of(rows)

    rng = np.random.default_rng([settings.seed, 1])
    design = plain.structure.knots.design(inputs[rows])
    dates = next(
        (np.nan_to_num(cells[rows, at], nan=-np.inf) for at in encoder.positions("date")), None
    )
    holdout = Holdout.choose(plain.structure.apply(design).features, dates, plain.near, rng)
    judge = Judge(executor, settings, design, holdout, plain.targets.weights, progress)
    fitted = fit(judge, plain.structure, plain.targets, rng)
    calibration, facts = fitted.chosen.calibration, _facts(fitted, plain, holdout)
    if _is_small(plain.targets) and len(rows) >= FOLDS:
        calibration, error = cross_validate(
            executor, settings, inputs[rows], encoder.level_counts, plain.targets
        )
        facts |= {"folds": FOLDS, "rmse": plain.scale * error}
    return AutoModel(
        likelihood=given.likelihood.name,
        encoder=encoder,
        predictor=fitted.predictor,
        fallback=fitted.fallback,
        calibration=calibration,
        surroundings=fitted.chosen.surroundings,
        y_offset=plain.offset,
        y_scale=plain.scale,
        examples=cells[rng.permutation(rows)[:_EXAMPLES]],
        outliers=counted[~np.isin(merged.owner, rows)],
        facts={"rows": len(counted), "copies": len(counted) - len(kept)} | facts,
    )


def _is_small(targets: Targets) -> bool:
    return isinstance(targets.likelihood, Gaussian) and len(targets) < SMALL_TABLE_ROWS


def _in_standard_units(targets: Targets) -> tuple[Targets, float, float]:
    """Real values get mean 0 and variance 1, and a new row has the median weight."""
    weights = targets.weights / np.median(targets.weights)
    if not isinstance(targets.likelihood, Additive):  # Here a weight counts as so many rows.
        return replace(targets, weights=np.maximum(weights, targets.weights)), 0.0, 1.0
    raw = RawData.of(targets.y, targets.y, targets.known_noise, True, weights)
    data = raw.scaled()
    scaled = replace(targets, y=data.y, known_noise=data.known_noise, weights=weights)
    return scaled, float(raw.offset[0]), float(raw.scale[0])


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
