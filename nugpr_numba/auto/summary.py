"""An automatic model's account of itself, as a short text."""

import numpy as np

from nugpr_numba.auto.columns.encoding import Field
from nugpr_numba.auto.model import AutoModel

_MOST_COLUMNS, _MOST_OUTLIERS = 40, 10
_FAMILIES = {0.5: "Matern 1/2", 1.5: "Matern 3/2", 2.5: "Matern 5/2", np.inf: "RBF"}


def _use(field: Field) -> str:
    if field.role == "ignored":
        return f"ignored: {field.note}"
    parts = [field.role]
    if field.role == "category":
        parts.append(f"{len(field.levels):,} levels")
    if field.cycles:
        parts.append(f"cycles: {', '.join(field.cycles)}")
    if field.empties:
        parts.append(f"{field.empties:,} empty")
    return ", ".join(parts)


def _columns(model: AutoModel, importances: np.ndarray) -> list[str]:
    fields, order = model.encoder.fields, np.argsort(-importances, kind="stable")
    ignored = [at for at in order if fields[at].role == "ignored"]
    shown = [at for at in order if at not in ignored][:_MOST_COLUMNS] + ignored[:_MOST_COLUMNS]
    width = max(len("column"), *(len(fields[at].name) for at in shown))
    lines = [f"{'column':{width}}  importance  read as"]
    lines += [
        f"{fields[at].name:{width}}  {importances[at]:10.1%}  {_use(fields[at])}" for at in shown
    ]
    return lines + [f"and {len(fields) - len(shown):,} more"] * (len(shown) < len(fields))


def _learned(model: AutoModel) -> list[str]:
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


def _validation(model: AutoModel) -> list[str]:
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


def _rows(model: AutoModel) -> list[str]:
    lines, outliers = [], model.outliers.tolist()
    if model.facts["copies"]:
        lines.append(f"{model.facts['copies']:,} rows are copies of others, and count as weights.")
    if outliers:
        listed = ", ".join(map(str, outliers[:_MOST_OUTLIERS])) + ", ..." * (
            len(outliers) > _MOST_OUTLIERS
        )
        lines.append(
            f"Wild values set aside: {len(outliers):,}, in rows {listed} (counting from 0)."
        )
    return lines


def summarise(model: AutoModel, kind: str, target: str | None, importances: np.ndarray) -> str:
    title = (
        f"{kind} of {target or 'y'}: {model.facts['rows']:,} rows, {model.likelihood} likelihood"
    )
    body = [*_learned(model), *_validation(model), *_rows(model)]
    return "\n".join([title, "", *_columns(model, importances), "", *body])
