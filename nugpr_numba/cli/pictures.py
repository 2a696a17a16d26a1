"""The plots of a report, each as an SVG image."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from nugpr_numba import plotting
from nugpr_numba.cli.console import printable
from nugpr_numba.cli.matching import is_classifier, label_texts
from nugpr_numba.cli.scores import Assessment

_MOST_DOTS, _MOST_EFFECTS, _MOST_CLASSES = 2000, 9, 12
_COORDINATES = ("longitude", "latitude")
_STYLE: dict[Any, Any] = {
    # The browser draws the text, since it has the letters of every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "nugpr",
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Picture(NamedTuple):
    title: str
    caption: str
    svg: str


def quality(assessment: Assessment) -> list[Picture]:
    model, rows = assessment.model, assessment.rows
    if is_classifier(model):
        against = _draw_confusion, "Rows on the diagonal have the right label."
        meaning = "Near the diagonal, a class turns up as often as its probability says."
        rows = rows.where(assessment.true >= 0)
        y = model.classes_[assessment.true[assessment.true >= 0]]
    else:
        against = _draw_scatter, "A perfect prediction lies on the diagonal."
        meaning = "Below the diagonal, the intervals are too narrow."
        y = assessment.true
    calibration = partial(plotting.plot_calibration, model, rows.X, y, **rows.keywords)
    return [
        Picture("Predicted against true", against[1], _svg(partial(against[0], assessment))),
        Picture("Calibration", meaning, _svg(calibration)),
    ]


def maps(model: Any) -> list[Picture]:
    if "longitude" not in model.columns_.values():
        return []
    shows = [("mean", "Prediction", "How the prediction changes with the place alone.")]
    if not is_classifier(model):
        shows.append(("std", "Uncertainty", "The standard deviation of a new observation."))
    return [
        Picture(title, caption, _svg(partial(plotting.plot_map, model, show=show), (5.4, 4.4)))
        for show, title, caption in shows
    ]


def effects(model: Any) -> list[Picture]:
    """The most important columns first. The map shows the coordinates."""
    fractions = dict(zip(model.columns_, model.feature_importances_, strict=True))
    names = [name for name, use in model.columns_.items() if use not in ("ignored", *_COORDINATES)]
    return [
        Picture(
            name,
            f"Importance: {fractions[name]:.0%}",
            _svg(partial(_draw_effect, model, name), (3.8, 3.0)),
        )
        for name in sorted(names, key=fractions.__getitem__, reverse=True)[:_MOST_EFFECTS]
    ]


def _svg(draw: Callable[..., object], size: tuple[float, float] = (5.4, 4.2)) -> str:
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # A bare Figure needs no screen, where pyplot would look for one.
        figure = Figure(figsize=size, layout="constrained")
        draw(ax=figure.add_subplot())
        text = io.StringIO()
        figure.savefig(text, format="svg", dpi=150, metadata={"Date": None})
    return printable(text.getvalue())  # A control character in a name would void the image.


def _draw_effect(model: Any, name: str, ax: Axes) -> None:
    """The usual plot, thinned out to fit a small space."""
    plotting.plot_effect(model, name, ax=ax)
    ax.set_xlabel("")  # The caption has the name, and room for a long one.
    if not is_classifier(model):
        ax.legend().remove()
    if model.columns_[name] == "date":
        locator = AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif model.columns_[name] != "category":
        ax.locator_params(axis="x", nbins=4)
    elif len(ax.get_xticks()) > _MOST_CLASSES:
        for label in ax.get_xticklabels():
            label.set(rotation=90, ha="center", fontsize=8)


def _draw_scatter(assessment: Assessment, ax: Axes) -> None:
    shown = np.random.default_rng(0).permutation(len(assessment.true))[:_MOST_DOTS]
    true, predicted = assessment.true[shown], assessment.predicted[shown]
    ends = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    ax.plot(ends, ends, "--", color="#555555", linewidth=1)
    ax.scatter(predicted, true, s=14, color="#1f5fa8", alpha=0.5, linewidths=0)
    ax.set(xlabel="predicted", ylabel="true", aspect="equal")
    ax.locator_params(nbins=5)


def _draw_confusion(assessment: Assessment, ax: Axes) -> None:
    labels = label_texts(assessment.model)
    is_known = assessment.true >= 0
    counts = np.zeros((len(labels), len(labels)), dtype=int)
    np.add.at(counts, (assessment.true[is_known], assessment.predicted[is_known]), 1)
    shown = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:_MOST_CLASSES])
    counts = counts[np.ix_(shown, shown)]
    ax.imshow(counts, cmap="Blues", vmin=0)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if count > counts.max() / 2 else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=9)
    # A name with two dollar signs would be set as mathematics.
    names = [labels[position][:20].replace("$", r"\$") for position in shown]
    ax.set_xticks(range(len(shown)), names, rotation=30, ha="right")
    ax.set_yticks(range(len(shown)), names)
    rest = f" (the {len(shown)} commonest classes)" if len(shown) < len(labels) else ""
    ax.set(xlabel="predicted" + rest, ylabel="true")
