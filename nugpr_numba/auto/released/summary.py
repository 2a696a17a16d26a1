"""The account that a model of release 0.2.0 gives of itself."""

import numpy as np

from nugpr_numba.auto.released.model import ReleasedModel
from nugpr_numba.auto.summary import column_lines, row_lines
from nugpr_numba.parallel.executors import Executor

_FAMILIES = {0.5: "Matern 1/2", 1.5: "Matern 3/2", 2.5: "Matern 5/2", np.inf: "RBF"}


def _learned(model: ReleasedModel) -> list[str]:
    structure, facts = model.predictor.structure, model.facts
    kernel = " + ".join(_FAMILIES[nu] for nu in structure.smoothness[structure.variances > 0])
    if model.is_plain:
        reason = "learning more was not safely better" if facts["held"] else "there are few rows"
        lines = [f"Model: the plain GP, {kernel}, since {reason}."]
    else:
        lines = [f"Model: warped and mixed columns, a trend, and {kernel}."]
    if model.fallback is not None and model.fallback.shares[0]:
        lines.append("Its mean is averaged with that of the plain GP.")
    if model.surroundings is not None:
        made = structure.apply(structure.knots.design(model.encoder.inputs(model.examples)))
        low, high = model.y_scale * np.sqrt(np.quantile(made.noise, [0.05, 0.95]))
        lines.append(f"Noise: a scale of {low:.3g} to {high:.3g}, on nine rows in ten.")
    return lines


def _validation(model: ReleasedModel) -> list[str]:
    facts = model.facts
    if "folds" in facts:
        return [f"In {facts['folds']}-fold cross-validation: RMSE {facts['rmse']:.4g}."]
    if not facts["held"]:
        return ["No rows were held aside, so the error bars are the model's own, uncalibrated."]
    figures = [f"negative log likelihood {facts['loss']:.3f}"]
    if "rmse" in facts:
        figures.insert(0, f"RMSE {facts['rmse']:.4g} (a constant: {facts['constant_rmse']:.4g})")
    lines = [f"On {facts['held']:,} rows held aside: {', '.join(figures)}."]
    if "rival_rmse" in facts:
        rival = "learned" if model.is_plain else "plain"
        lines.append(f"The {rival} model's RMSE there: {facts['rival_rmse']:.4g}.")
    return lines


def summarise(executor: Executor, model: ReleasedModel, kind: str, target: str) -> str:
    title = f"{kind} of {target}: {model.facts['rows']:,} rows, {model.likelihood} likelihood"
    columns = column_lines(model.encoder.fields, {"importance": model.importances(executor)})
    rows = row_lines(model.facts["copies"], model.outliers)
    return "\n".join([title, "", *columns, "", *_learned(model), *_validation(model), *rows])
