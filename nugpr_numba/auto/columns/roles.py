"""Decides what each column is: a number, a category, a date, or a coordinate on the globe."""

import difflib
import re
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from nugpr_numba.auto.columns.frames import Column, Frame, parse_date, parse_number

_LONGITUDE = re.compile(
    r"(.*?)(?:^|[\W_])(?:lon|long|lng|longitude)(?:[\W_]+(?:deg\w*)?\W*)?", re.I
)
_LATITUDE = re.compile(r"(.*?)(?:^|[\W_])(?:lat|latitude)(?:[\W_]+(?:deg\w*)?\W*)?", re.I)
_LIMITS = {"longitude": 360.0, "latitude": 90.0}
# A text column with so many different numbers or dates, and so few other words, is no category.
_MANY_VALUES, _FEW_WORDS = 10, 0.1


def assign_roles(frame: Frame, categorical: Any, coordinates: Any) -> list[tuple[str, Column]]:
    """Each column's role, and the column converted to suit it."""
    is_auto = isinstance(categorical, str) and categorical == "auto"
    listed = () if is_auto or categorical is None else _find(frame, "categorical", categorical)
    columns = [
        column.as_text() if at in listed else _as_meant(column)
        for at, column in enumerate(frame.columns)
    ]
    roles = ["category" if column.is_text else column.kind for column in columns]
    for role, at in zip(
        _LIMITS, _coordinates(replace(frame, columns=columns), coordinates), strict=False
    ):
        columns[at], roles[at] = columns[at].as_numbers(), role
        check_degrees(role, columns[at])
    return list(zip(roles, columns, strict=True))


def check_degrees(role: str, column: Column) -> None:
    is_outside = np.abs(column.values) > _LIMITS[role]
    if is_outside.any():
        raise ValueError(
            f"Column {column.name!r} is the {role} in degrees, but row {is_outside.argmax()} has "
            f"{column.values[is_outside][0]:g}. For a flat map, fit with coordinates=None."
        )


def missing_column(name: Any, names: list[str]) -> str:
    """The name, with the one that was most likely meant."""
    near = difflib.get_close_matches(str(name), names, 1)
    return f"{name!r}" + (f" (did you mean {near[0]!r}?)" if near else "")


def _find(frame: Frame, argument: str, keys: Any) -> list[int]:
    if isinstance(keys, str) or not np.iterable(keys):
        raise ValueError(f"{argument} must be 'auto', None or a list of columns, not {keys!r}.")
    names, found = [column.name for column in frame.columns], []
    for key in keys:
        if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(names):
            found.append(int(key))
        elif key in names:
            found.append(names.index(key))
        else:
            raise ValueError(f"{argument} names no column of X: {missing_column(key, names)}.")
    return found


def _as_meant(column: Column) -> Column:
    """A file often leaves dates and numbers as text, and a date as a number such as 19580329."""
    if column.kind == "number" and "date" in column.name.lower():
        is_eight_digits = (column.values >= 1e7) & (column.values < 3e7)
        if (is_eight_digits | np.isnan(column.values)).all():
            text = column.as_text()
            return text.as_dates() if None not in map(parse_date, text.levels) else column
    if column.kind != "text":
        return column
    is_no_date = ["-" not in level or parse_date(level) is None for level in column.levels]
    if not any(is_no_date) or _has_strays(column, is_no_date):
        return column.as_dates()
    is_word = [parse_number(level) is None for level in column.levels]
    if not any(is_word):  # Whole numerals that were kept as text are codes, such as postcodes.
        return column.as_numbers() if any("." in level for level in column.levels) else column
    return column.as_numbers() if _has_strays(column, is_word) else column


def _has_strays(column: Column, is_word: list[bool]) -> bool:
    """Whether a few words spoil a column of values. Converting it then names the first of them."""
    is_rare = np.nanmean(column.by_level(is_word)) < _FEW_WORDS
    return bool(is_rare and is_word.count(False) >= _MANY_VALUES)


def _coordinates(frame: Frame, coordinates: Any) -> list[int]:
    """The positions of the longitude and the latitude, or none."""
    if coordinates is None:
        return []
    if not (isinstance(coordinates, str) and coordinates == "auto"):
        pair = _find(frame, "coordinates", coordinates)
        if len(set(pair)) != 2 or len(pair) != 2:
            raise ValueError(f"coordinates must name a longitude and a latitude: {coordinates!r}.")
        return pair

    def by_prefix(pattern: re.Pattern[str], limit: float) -> dict[str, int]:
        return {
            match[1].lower(): at
            for at, column in enumerate(frame.columns)
            if (match := pattern.fullmatch(column.name.strip())) and column.kind == "number"
            if not (np.abs(column.values) > limit).any()
        }

    longitudes, latitudes = map(by_prefix, (_LONGITUDE, _LATITUDE), _LIMITS.values())
    return next(([at, latitudes[key]] for key, at in longitudes.items() if key in latitudes), [])
