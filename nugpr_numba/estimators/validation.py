"""The arrays that users pass, checked and brought to float64. Errors name the argument."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from nugpr_numba._utils import memory
from nugpr_numba.auto.columns.frames import LARGEST
from nugpr_numba.auto.columns.times import as_seconds
from nugpr_numba.errors import ConstantColumnWarning, PoorClustersWarning, warn
from nugpr_numba.gp.clusters.grouping import ClusterRequest
from nugpr_numba.gp.neighbours.space import Extent
from nugpr_numba.gp.settings import Settings, check_choice


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return value is None
    return True


def _first_text(array: Any) -> str:
    """Say where the first text that is no number stands. The answer is empty if there is none."""
    try:
        cells = np.asarray(array, dtype=object)
    except (TypeError, ValueError):
        return ""
    if cells.ndim not in (1, 2) or not cells.size:
        return ""
    cells, names = cells.reshape(len(cells), -1), getattr(array, "columns", None)
    for (row, column), value in np.ndenumerate(cells):
        if isinstance(value, str | bytes) and not _is_number(value):
            label = column if names is None else repr(names[column])
            return f"{value!r} in row {row}" + (f" of column {label}" if cells.shape[1] > 1 else "")
    return ""


def _require_room_to_convert(name: str, array: Any) -> None:
    """A memory map of bytes may be far larger than the memory once it is float64."""
    if isinstance(array, np.ndarray) and not (array.dtype == float and array.flags.c_contiguous):
        purpose = f"A float64 copy of {name}, of shape {array.shape},"
        memory.require(8.0 * math.prod(array.shape), purpose, "Pass fewer rows at a time.")


def _is_plain(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype.kind in "fiub" and array.size > 0


def _as_floats(name: str, array: Any, ensure_2d: bool) -> np.ndarray:
    """scikit-learn's check takes longer than a small prediction, and a plain array needs none."""
    array = array if _is_plain(array) else as_seconds(array)
    if _is_plain(array) and (array.ndim == 2 or (array.ndim == 1 and not ensure_2d)):
        return np.asarray(array, np.float64, order="C")
    return check_array(
        array,
        dtype=np.float64,
        order="C",
        ensure_2d=ensure_2d,
        ensure_all_finite=False,
        input_name=name,
    )


def _converted(name: str, array: Any, ensure_2d: bool) -> np.ndarray:
    _require_room_to_convert(name, array)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Drop or fill those rows.")
    try:
        return np.asarray(_as_floats(name, array, ensure_2d))
    except (TypeError, ValueError, OverflowError) as error:
        if text := _first_text(array):
            raise ValueError(
                f"{name} holds text: {text}. Encode it as numbers, or drop it."
            ) from error
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from error


def _require_finite(name: str, checked: np.ndarray) -> None:
    if not -LARGEST <= checked.min() <= checked.max() <= LARGEST:
        bad = np.argwhere(~(np.abs(checked) <= LARGEST))
        value, where = checked[tuple(bad[0])], f"row {bad[0, 0]}"
        where += f" of column {bad[0, 1]}" if checked.ndim == 2 else ""
        if np.isfinite(value):
            raise ValueError(f"{name} holds {value:.3g} in {where}, past {LARGEST:g}. Rescale it.")
        cause = "NaN (a missing value)" if np.isnan(value) else "infinity"
        raise ValueError(
            f"Input {name} contains {cause}, first in {where}; it is not finite in "
            f"{len(np.unique(bad[:, 0])):,} of {len(checked):,} rows. Drop or fill those rows."
        )


def numbers(name: str, array: Any, ensure_2d: bool) -> np.ndarray:
    """Return finite float64 values in C order. They may share memory with ``array``."""
    checked = _converted(name, array, ensure_2d)
    _require_finite(name, checked)
    return checked


class _ColumnNames:
    """Offers a frame's names by the interchange protocol, which polars 2 has dropped.

    Older scikit-learn reads them in no other way, and would let reordered columns pass.
    """

    def __init__(self, frame: Any) -> None:
        self.shape, self._names = frame.shape, list(frame.columns)

    def __dataframe__(self) -> "_ColumnNames":
        return self

    def column_names(self) -> list[Any]:
        return self._names


def _with_readable_names(frame: Any) -> Any:
    reader = BaseEstimator()
    validate_data(reader, frame, skip_check_array=True)
    return frame if hasattr(reader, "feature_names_in_") else _ColumnNames(frame)


def check_X(estimator: BaseEstimator, X: Any, reset: bool) -> np.ndarray:
    """With ``reset``, note X's columns on the estimator. Otherwise, check X against those."""
    if hasattr(X, "columns"):  # Wrong names say more than the NaN they may bring.
        validate_data(estimator, _with_readable_names(X), reset=reset, skip_check_array=True)
        return numbers("X", X, ensure_2d=True)
    checked = numbers("X", X, ensure_2d=True)
    is_as_before = getattr(estimator, "n_features_in_", None) == checked.shape[1]
    if not is_as_before or hasattr(estimator, "feature_names_in_"):
        validate_data(estimator, checked, reset=reset, skip_check_array=True)
    return checked


def warn_of_moved_columns(estimator: Any, X: np.ndarray) -> None:
    """A named kernel ignores a column that never varied, and its std cannot say so."""
    model = estimator._model
    if not isinstance(model.settings.kernel, str):
        return
    constant = model.remember("constant", lambda: np.flatnonzero(~Extent.of(model.raw.X).varies))
    for column in constant:
        value = model.raw.X[0, column]
        is_moved = ~np.isclose(X[:, column], value, rtol=1e-6, atol=0.0)
        if is_moved.any():
            names, row = getattr(estimator, "feature_names_in_", None), is_moved.argmax()
            warn(
                ConstantColumnWarning,
                f"Column {column if names is None else repr(names[column])} was {value:g} in every "
                f"training row, and is {X[row, column]:g} in row {row}. The model ignores it, so "
                "neither the mean nor the std allows for that. Train on rows in which it varies.",
            )
            return


def check_length(name: str, array: np.ndarray, rows: int) -> None:
    if len(array) != rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {rows} rows, and {name} "
            f"has {len(array)}."
        )


def check_theta(theta: Any) -> np.ndarray:
    if np.shape(theta) == (0,):  # A kernel with nothing free has an empty theta.
        return np.empty(0)
    checked = numbers("theta", theta, ensure_2d=False)
    if np.abs(checked).max() > math.log(np.finfo(np.float64).max):
        raise ValueError(
            "theta holds the logs of the hyperparameters, as kernel_.theta does, and "
            f"exp({checked.flat[np.abs(checked).argmax()]:g}) is out of range."
        )
    return checked


def check_y(y: Any, rows: int, allows_gaps: bool = False) -> np.ndarray:
    """Return y in the shape (rows, outputs)."""
    if y is None:
        raise ValueError("NuGPR requires y to be passed, but the target y is None.")
    if allows_gaps and np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    checked = _converted("y", y, ensure_2d=False)
    is_gap, has_several = np.isnan(checked), checked.ndim == 2 and checked.shape[1] > 1
    if has_several and not allows_gaps and is_gap.any():
        row, column = np.argwhere(is_gap)[0]
        raise ValueError(
            f"Input y contains NaN (a missing value), first in row {row} of column {column}. "
            "Outputs that share a kernel need a value in every row. Set outputs='separate' or "
            "outputs='correlated', which take NaN, or drop those rows."
        )
    _require_finite("y", np.where(is_gap, 0.0, checked) if allows_gaps else checked)
    check_length("y", checked, rows)
    return checked.reshape(rows, -1)


def _one_a_row(name: str, values: Any, rows: int) -> np.ndarray:
    """Return a value of at least 0 for each row. One number serves every row."""
    if np.isscalar(values) or getattr(values, "ndim", 1) == 0:
        values = np.full(rows, values)
    checked = numbers(name, values, ensure_2d=False)
    check_length(name, checked, rows)
    if checked.size != rows:
        raise ValueError(f"{name} must have one value a row, not shape {checked.shape}.")
    if checked.min() < 0:
        row = checked.argmin()
        raise ValueError(f"{name} is negative: {checked.flat[row]:g} in row {row}.")
    return checked.reshape(rows)


def check_noise(noise_variance: Any, rows: int) -> np.ndarray:
    if noise_variance is None:
        return np.zeros(rows)
    return _one_a_row("noise_variance", noise_variance, rows)


def _refuse_weights(labels: np.ndarray) -> None:
    """Most estimators take weights as the third argument of ``fit``, where ours takes labels.

    A few distinct fractions can be real labels, which earlier releases took, so those only warn.
    """
    if labels.dtype.kind != "f" or (labels == labels.round()).all():
        return
    remedy = "If they are weights, pass them by name: fit(X, y, sample_weight=...)."
    if len(np.unique(labels)) > max(len(labels) / 2, 1):
        raise ValueError(
            "clusters holds fractions that nearly all differ, so it would give most rows a cluster "
            f"of their own. {remedy}"
        )
    warn(PoorClustersWarning, f"clusters holds fractions, which are taken as labels. {remedy}")


def check_labels(clusters: Any, rows: int, may_be_weights: bool = True) -> np.ndarray | None:
    """Number the labels from zero, in sorted order if they have one, and else as they come."""
    if clusters is None:
        return None
    if isinstance(clusters, list | tuple) and not all(
        isinstance(each, int | float) for each in clusters
    ):
        labels = np.fromiter(clusters, object, len(clusters))  # NumPy would turn 1 into "1".
    else:
        labels = np.asarray(clusters)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1:
        raise ValueError(f"clusters must hold one label a row, not shape {labels.shape}.")
    check_length("clusters", labels, rows)
    try:
        is_missing = labels != labels
        if labels.dtype == object:
            is_missing |= np.array([each is None for each in labels])
    except TypeError:  # pandas' NA is neither equal nor unequal.
        raise ValueError("clusters has a missing label. Give every row a label.") from None
    if is_missing.any():
        raise ValueError(f"clusters has a missing label in row {is_missing.argmax()}.")
    if may_be_weights:
        _refuse_weights(labels)
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        codes: dict[Any, int] = {}
        return np.array([codes.setdefault(label, len(codes)) for label in labels])


def check_representatives(
    representatives: Any, labels: np.ndarray | None, columns: int
) -> np.ndarray | str:
    if representatives is None or isinstance(representatives, str):
        choice = "centroid" if representatives is None else representatives
        return check_choice("representatives", choice, ("centroid", "medoid"))
    checked = numbers("representatives", representatives, ensure_2d=False)
    checked = checked[:, None] if checked.ndim == 1 and columns == 1 else checked
    wanted = (len(checked) if labels is None else int(labels.max()) + 1, columns)
    if checked.shape != wanted:
        raise ValueError(
            f"representatives must have shape {wanted}, a row for each cluster in the sorted order "
            f"of the labels, not {checked.shape}."
        )
    return checked


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weights = _one_a_row("sample_weight", sample_weight, rows)
    weights = np.where(weights < 1 / LARGEST, 0.0, weights)  # Noise over these would overflow.
    if not weights.any():
        raise ValueError("sample_weight is zero in every row, which leaves nothing to fit.")
    return weights


def check_quantiles(quantiles: Any) -> np.ndarray:
    levels = numbers("quantiles", [quantiles] if np.isscalar(quantiles) else quantiles, False)
    if levels.ndim != 1 or not 0 < levels.min() <= levels.max() < 1:
        raise ValueError(f"quantiles must be a list of numbers between 0 and 1, not {quantiles!r}.")
    return levels


def check_coverage(coverage: Any) -> float:
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise ValueError(f"coverage must be a number between 0 and 1, not {coverage!r}.")
    return float(coverage)


@dataclass(frozen=True, eq=False)
class Rows:
    """The checked rows of a call to fit or update, without those of weight zero."""

    X: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray
    weights: np.ndarray | None
    numbers: np.ndarray  # Where each row stood in the user's table
    given: int  # How many rows that table had

    @classmethod
    def check(
        cls, X: np.ndarray, y: Any, noise_variance: Any, sample_weight: Any, allows_gaps: bool
    ) -> "Rows":
        """``X`` has been checked already."""
        count = len(X)
        y, noise = check_y(y, count, allows_gaps), check_noise(noise_variance, count)
        if sample_weight is None:
            return cls(X, y, noise, None, np.arange(count), count)
        weights = check_weights(sample_weight, count)
        kept = np.flatnonzero(weights)
        return cls(X[kept], y[kept], noise[kept], weights[kept], kept, count)

    def of_output(self, output: int) -> "Rows":
        """Return the rows in which this output has a value."""
        kept = ~np.isnan(self.y[:, output])
        weights = None if self.weights is None else self.weights[kept]
        columns = (self.X[kept], self.y[kept, output : output + 1], self.noise_variance[kept])
        return Rows(*columns, weights, self.numbers[kept], self.given)

    def require_outputs(self, outputs: int | None, source: str) -> None:
        if outputs is not None and self.y.shape[1] != outputs:
            raise ValueError(f"y has {self.y.shape[1]} outputs, and {source} {outputs}.")

    def alpha(self, alpha: float | np.ndarray | None) -> np.ndarray | None:
        """Return a value for each row that is kept."""
        return None if alpha is None else _one_a_row("alpha", alpha, self.given)[self.numbers]

    def cluster_request(
        self, clusters: Any, representatives: Any, settings: Settings
    ) -> ClusterRequest:
        labels = check_labels(clusters, self.given, representatives is None)
        points = check_representatives(representatives, labels, self.X.shape[1])
        if labels is not None and len(self.X) < self.given:  # A cluster may have lost all its rows.
            used, labels = np.unique(labels[self.numbers], return_inverse=True)
            points = points if isinstance(points, str) else points[used]
        return ClusterRequest(
            labels, points, settings.n_clusters, settings.cluster_size, settings.off_diagonal_rank
        )
