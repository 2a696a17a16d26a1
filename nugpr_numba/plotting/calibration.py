"""Whether a model's intervals or probabilities mean what they say, on rows that it has not seen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.calibration import calibration_curve
from sklearn.utils.validation import check_is_fitted

from nugpr_numba.plotting.canvas import GREY, MAIN, axes
from nugpr_numba.plotting.engine import fraction_covered

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = np.linspace(0.01, 0.99, 50)


def _of_intervals(model: Any, X: Any, y: ArrayLike, exposure: ArrayLike | None) -> Any:
    if not hasattr(model, "log_density"):
        return fraction_covered(model, X, y, _LEVELS)
    # A count spans a range of probability, of which only the part inside the interval counts.
    # Otherwise whole numbers would make every interval look too wide.
    low, high = model._ranks(X, y, exposure)
    ends = 0.5 + np.array([[-0.5], [0.5]])[:, None] * _LEVELS[:, None]
    passed = ((ends - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return (passed[1] - passed[0]).mean(axis=1)


def _of_probabilities(model: Any, X: Any, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    chances, labels = model.predict_proba(X), np.asarray(y).reshape(-1, 1)
    if len(labels) != len(chances):
        raise ValueError(f"X has {len(chances)} rows, and y has {len(labels)}.")
    first = int(len(model.classes_) == 2)  # Of two classes, one says it all.
    is_true = (labels == model.classes_)[:, first:].ravel()
    observed, promised = calibration_curve(
        is_true, chances[:, first:].ravel(), pos_label=1, n_bins=10
    )
    return promised, observed


def plot_calibration(
    model: Any, X: Any, y: ArrayLike, *, exposure: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The fraction of held-out ``y`` inside each central interval, against what it promises.

    A curve under the diagonal means that the intervals are too narrow. Outputs are pooled. For a
    classifier, it is how often a class is the true one, against the probability that it was given.
    """
    check_is_fitted(model, "n_features_in_")
    if hasattr(model, "classes_"):
        promised, observed = _of_probabilities(model, X, y)
        labels, marker = ("predicted probability", "share that came true"), "o"
    else:
        promised, observed = _LEVELS, _of_intervals(model, X, y, exposure)
        labels, marker = ("probability of the interval", "share of y inside it"), ""

    ax = axes(ax, figsize=(4.2, 4.2))
    ax.plot(promised, observed, color=MAIN, linewidth=2, marker=marker, label="model")
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, label="ideal")
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.legend(loc="upper left", frameon=False)
    return ax
