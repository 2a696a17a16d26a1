"""The arrays that users pass, checked and brought to float64. Errors name the argument."""

import math
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from nugpr_numba.problem.settings import check_choice
from nugpr_numba.runtime import memory

LARGEST = 1e100  # Squares and their sums must stay far from overflow.


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return value is None
    return True


def _first_text(array: Any) -> str:
    """Where the first value that is no number stands, or nothing."""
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


def _is_time(dtype: Any) -> bool:
    if hasattr(dtype, "is_temporal"):  # polars
        return dtype.is_temporal() and str(dtype) != "Time"
    return getattr(dtype, "kind", "") in ("m", "M")


def _seconds(times: Any) -> np.ndarray:
    """Of durations, or since 1970 in UTC. A missing time becomes NaN."""
    is_zoned = getattr(times.dtype, "tz", None) is not None  # pandas would give objects.
    times = np.asarray(times, f"M8[{times.dtype.unit}]" if is_zoned else None)
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s")


def _without_times(array: Any) -> Any:
    """Raw times count in a unit that may differ between `fit` and `predict`, so none is kept."""
    if not hasattr(array, "columns"):
        return _seconds(array) if _is_time(getattr(array, "dtype", None)) else array
    for at, dtype in enumerate(getattr(array, "dtypes", ())):
        if _is_time(dtype) and hasattr(array, "isetitem"):  # pandas
            array = array.copy(deep=False)
            array.isetitem(at, _seconds(array.iloc[:, at]))
        elif _is_time(dtype):
            array = array.with_columns(**{array.columns[at]: _seconds(array.to_series(at))})
    return array


def _require_room_to_convert(name: str, array: Any) -> None:
    """A memory map of bytes may be far larger than the memory once it is float64."""
    if isinstance(array, np.ndarray) and not (array.dtype == float and array.flags.c_contiguous):
        purpose = f"A float64 copy of {name}, of shape {array.shape},"
        memory.require(8.0 * math.prod(array.shape), purpose, "Pass fewer rows at a time.")


def numbers(name: str, array: Any, ensure_2d: bool) -> np.ndarray:
    """Finite float64, in C order. It may share memory with ``array``."""
    _require_room_to_convert(name, array)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Drop or fill those rows.")
    try:
        checked = check_array(
            _without_times(array),
            dtype=np.float64,
            order="C",
            ensure_2d=ensure_2d,
            ensure_all_finite=False,
            input_name=name,
        )
    except (TypeError, ValueError, OverflowError) as error:
        if text := _first_text(array):
            raise ValueError(
                f"{name} holds text: {text}. Encode it as numbers, or drop it."
            ) from error
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}: {error}") from error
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
    return np.asarray(checked)


class _ColumnNames:
    """A frame's names by the interchange protocol, which polars 2 has dropped.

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
    """With ``reset``, notes the columns on the estimator; otherwise holds X to them."""
    if hasattr(X, "columns"):  # Wrong names say more than the NaN they may bring.
        validate_data(estimator, _with_readable_names(X), reset=reset, skip_check_array=True)
        return numbers("X", X, ensure_2d=True)
    checked = numbers("X", X, ensure_2d=True)
    validate_data(estimator, checked, reset=reset, skip_check_array=True)
    return checked


def _check_length(name: str, array: np.ndarray, rows: int) -> None:
    if len(array) != rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {rows} rows, and {name} "
            f"has {len(array)}."
        )


def check_theta(theta: Any) -> np.ndarray:
    if np.shape(theta) == (0,):  # That of a kernel with nothing free
        return np.empty(0)
    checked = numbers("theta", theta, ensure_2d=False)
    if np.abs(checked).max() > math.log(np.finfo(np.float64).max):
        raise ValueError(
            "theta holds the logs of the hyperparameters, as kernel_.theta does, and "
            f"exp({checked.flat[np.abs(checked).argmax()]:g}) is out of range."
        )
    return checked


def check_y(y: Any, rows: int) -> np.ndarray:
    """Of shape (rows, outputs)."""
    if y is None:
        raise ValueError("NuGPR requires y to be passed, but the target y is None.")
    checked = numbers("y", y, ensure_2d=False)
    _check_length("y", checked, rows)
    return checked.reshape(rows, -1)


def check_noise(noise_variance: Any, rows: int) -> np.ndarray:
    """One number serves every row."""
    if noise_variance is None:
        return np.zeros(rows)
    if np.isscalar(noise_variance) or getattr(noise_variance, "ndim", 1) == 0:
        noise_variance = np.full(rows, noise_variance)
    checked = numbers("noise_variance", noise_variance, ensure_2d=False)
    _check_length("noise_variance", checked, rows)
    if checked.size != rows:
        raise ValueError(f"noise_variance must have one value a row, not shape {checked.shape}.")
    if checked.min() < 0:
        row = checked.argmin()
        raise ValueError(f"noise_variance is negative: {checked.flat[row]:g} in row {row}.")
    return checked.reshape(rows)


def check_labels(clusters: Any, rows: int) -> np.ndarray | None:
    """Codes from zero, in the sorted order of the labels, or else as they first come."""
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
    _check_length("clusters", labels, rows)
    try:
        is_missing = labels != labels
        if labels.dtype == object:
            is_missing |= np.array([each is None for each in labels])
    except TypeError:  # pandas' NA is neither equal nor unequal.
        raise ValueError("clusters has a missing label. Give every row a label.") from None
    if is_missing.any():
        raise ValueError(f"clusters has a missing label in row {is_missing.argmax()}.")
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
