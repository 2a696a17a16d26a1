"""How well a model predicts rows whose target is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from nugpr_numba.cli.console import figure
from nugpr_numba.cli.matching import is_classifier, label_texts
from nugpr_numba.cli.rows import Rows
from nugpr_numba.io.tables.names import quoted


@dataclass(frozen=True)
class Assessment:
    """Each score is a name, a value and what it means.

    For classes, ``true`` and ``predicted`` are positions in ``classes_``, and -1 is a class that
    the model does not know.
    """

    model: Any
    rows: Rows
    scores: list[tuple[str, str, str]]
    true: np.ndarray
    predicted: np.ndarray


def distribution_of(model: Any, rows: Rows) -> Any:
    """What a regressor's public methods each take one figure from, at the cost of one call."""
    return model._distribution(rows.X, rows.exposure)


def interval(distribution: Any, coverage: float) -> np.ndarray:
    """The lower ends and the upper ends."""
    return distribution.at_scores(ndtri(np.array([1 - coverage, 1 + coverage]) / 2)).T


def assess(model: Any, rows: Rows, coverage: float = 0.95) -> Assessment:
    with rows.named_in_errors():
        return (_assess_classes if is_classifier(model) else _assess_numbers)(model, rows, coverage)


def _assess_numbers(model: Any, rows: Rows, coverage: float) -> Assessment:
    true = rows.target.to_numpy()
    distribution = distribution_of(model, rows)
    mean = distribution.mean
    squared_error = np.mean(np.square(true - mean))
    scores = [
        ("RMSE", figure(np.sqrt(squared_error)), "root of the mean squared error"),
        ("MAE", figure(np.mean(np.abs(true - mean))), "mean size of an error"),
    ]
    if np.ptp(true) > 0:
        explained = 1 - squared_error / np.var(true)
        scores.append(("R2", f"{explained:.3f}", "1 is perfect, and 0 is no better than the mean"))
    for level in sorted({0.5, coverage}):
        lower, upper = interval(distribution, level)
        inside = np.mean((lower <= true) & (true <= upper))
        meaning = (
            f"of rows lie in their interval, whose mean width is {figure(np.mean(upper - lower))}"
        )
        scores.append((f"{100 * level:g}% coverage", f"{inside:.1%}", meaning))
    loss = -np.mean(model.log_density(rows.X, true, **rows.keywords))
    scores.append(("NLL", figure(loss), "mean negative log likelihood; lower is better"))
    return Assessment(model, rows, scores, true, mean)


def _assess_classes(model: Any, rows: Rows, coverage: float) -> Assessment:
    labels = label_texts(model)
    positions = {label: position for position, label in enumerate(labels)}
    positions |= {label: position for position, label in enumerate(model.classes_.tolist())}
    true = np.array([positions.get(label, -1) for label in rows.target])
    is_known = true >= 0
    if not is_known.any():
        raise ValueError(
            f"Column {quoted(rows.target.name)} holds none of the model's classes, such as "
            f"{quoted(labels[0])}."
        )
    probabilities = model.predict_proba(rows.X)
    predicted = probabilities.argmax(axis=1)
    of_true = np.where(is_known, probabilities[np.arange(len(true)), true], 0)
    # Classes join the set from the likeliest down, until it holds enough probability.
    before_true = np.sum(probabilities, axis=1, where=probabilities > of_true[:, None])
    covered = np.mean(is_known & (before_true < coverage))
    commonest = np.bincount(true[is_known]).max() / len(true)
    loss = -np.mean(np.log(np.maximum(of_true[is_known], np.finfo(float).tiny)))
    confidence = probabilities.max(axis=1).mean()
    level = f"{100 * coverage:g}%"
    scores = [
        (
            "accuracy",
            f"{np.mean(predicted == true):.1%}",
            f"of labels are right; the commonest class alone gives {commonest:.1%}",
        ),
        ("confidence", f"{confidence:.1%}", "mean probability of the label; ideally the accuracy"),
        (
            "log loss",
            figure(float(loss)),
            "mean negative log probability of the truth; lower is better",
        ),
        (f"{level} coverage", f"{covered:.1%}", f"of rows are in the classes that hold {level}"),
    ]
    if not is_known.all():
        meaning = "rows have a class that the fit never saw: wrong, and not in the log loss"
        scores.append(("unknown", f"{np.sum(~is_known):,}", meaning))
    return Assessment(model, rows, scores, true, predicted)
