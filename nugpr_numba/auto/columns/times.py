"""Dates and durations as seconds, so that a moment means the same in every container and unit.

A date counts from 1970 in UTC, and one without a time zone is taken to be in UTC. A period counts
as its start. A missing time becomes NaN.
"""

import datetime
from typing import Any

import numpy as np

_EPOCH = datetime.datetime(1970, 1, 1)


def _is_time(dtype: Any) -> bool:
    if hasattr(dtype, "is_temporal"):  # This is polars, whose Time is a time of day.
        return dtype.is_temporal() and str(dtype) != "Time"
    return getattr(dtype, "kind", "") in ("m", "M")


def _may_hold_times(dtype: Any) -> bool:
    return _is_time(dtype) or getattr(dtype, "kind", "") == "O" or str(dtype) == "Object"


def ticks_as_seconds(times: Any) -> Any:
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s")


def cell_as_seconds(value: Any) -> Any:
    """Convert one value if it is a time, and return any other as it is."""
    if hasattr(value, "start_time") and hasattr(value, "ordinal"):  # A period of pandas
        value = value.start_time
    for exact in ("to_datetime64", "to_timedelta64"):  # These keep pandas' nanoseconds.
        if hasattr(value, exact):
            value = getattr(value, exact)()
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(ticks_as_seconds(value))
    if isinstance(value, datetime.datetime):
        is_zoned = value.utcoffset() is not None
        return value.timestamp() if is_zoned else (value - _EPOCH).total_seconds()
    if isinstance(value, datetime.date):
        return (value - _EPOCH.date()).total_seconds()
    return value.total_seconds() if isinstance(value, datetime.timedelta) else value


def _array(values: Any) -> Any:
    """Convert an array or a column of a frame."""
    if not _may_hold_times(values.dtype):
        return values
    is_zoned = getattr(values.dtype, "tz", None) is not None  # pandas would give objects.
    cells = np.asarray(values, f"M8[{values.dtype.unit}]" if is_zoned else None)
    if _is_time(cells.dtype):
        return ticks_as_seconds(cells)
    if cells.dtype != object:
        return values
    converted = np.frompyfunc(cell_as_seconds, 1, 1)(cells.reshape(-1))
    is_same = all(new is old for new, old in zip(converted, cells.flat, strict=True))
    return values if is_same else converted.reshape(cells.shape)


def _nested(values: Any) -> Any:
    """Convert a list cell by cell. NumPy would give all its cells one unit, and numbers too."""
    if isinstance(values, list | tuple):
        return [_nested(each) for each in values]
    return (
        _array(values) if np.ndim(values) and hasattr(values, "dtype") else cell_as_seconds(values)
    )


def _frame(frame: Any) -> Any:
    if hasattr(frame, "column_names"):  # This is Arrow, whose columns are the arrays themselves.
        return np.column_stack([_array(np.asarray(column)) for column in frame.columns])
    for at, dtype in enumerate(getattr(frame, "dtypes", ())):
        if _may_hold_times(dtype) and hasattr(frame, "isetitem"):  # This is pandas.
            frame = frame.copy(deep=False)
            frame.isetitem(at, _array(frame.iloc[:, at]))
        elif _may_hold_times(dtype):
            seconds = np.asarray(_array(frame.to_series(at)), np.float64)
            frame = frame.with_columns(**{frame.columns[at]: seconds})
    return frame


def as_seconds(values: Any) -> Any:
    """Return the same table, array or nested list, with seconds in place of its times."""
    if hasattr(values, "columns"):
        return _frame(values)
    if hasattr(values, "dtype"):
        return _array(values)
    if not (isinstance(values, list | tuple) or hasattr(values, "__array__")):
        return values
    array = np.asarray(values)
    if not _may_hold_times(array.dtype):
        return array if array.dtype.kind in "fiub" else values
    return _nested(values) if isinstance(values, list | tuple) else _array(array)
