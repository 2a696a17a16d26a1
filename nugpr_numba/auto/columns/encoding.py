"""From a user's columns to the numbers and category codes that a model learns from.

On the way, a table is a matrix of *cells*, with a column for each of the user's. A cell holds a
number, a date in seconds, or the position of a category among the known levels. NaN marks an empty
cell, and a category that the fit did not learn.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.auto.columns.cycles import CYCLES, phases, shown_cycles
from nugpr_numba.auto.columns.frames import Column, Frame, parse_amount
from nugpr_numba.auto.columns.roles import check_degrees, missing_column

_DEGREES = ("longitude", "latitude")
# With fewer empty cells than this, the model cannot learn what an empty cell means.
_ENOUGH_EMPTIES = 30
_IDENTIFIER_SHARE = 0.9  # A text column is an identifier if so many rows have their own value.
_FLAT_CAP = 0.5  # Places within 60 degrees of their middle, this cosine, fit on a flat map.


def _meaning(level: str) -> str | float:
    """What is left of a level in any spelling, so that "01" matches 1, and "True" matches both."""
    number = parse_amount(level)
    return level.strip().casefold() if number is None else number


@dataclass(frozen=True)
class Field:
    """How one of the user's columns is used."""

    name: str
    role: str  # "number", "category", "date", "longitude", "latitude" or "ignored"
    note: str = ""  # Why it is ignored
    levels: tuple[str, ...] = ()  # An empty cell is the level "".
    cycles: tuple[str, ...] = ()
    fill: float = 0.0  # What stands in for an empty cell
    empties: int = 0  # How many the fit had

    @property
    def knows_empties(self) -> bool:
        return self.role != "category" and self.empties >= _ENOUGH_EMPTIES

    def cells(self, column: Column) -> np.ndarray:
        if self.role == "category":
            column, codes = column.as_text(), {level: at for at, level in enumerate(self.levels)}
            by_meaning = {_meaning(level): at for level, at in codes.items()}
            if len(by_meaning) < len(codes):  # The spelling is all that tells some levels apart.
                by_meaning = {}
            known = column.by_level(
                codes.get(level, by_meaning.get(_meaning(level), np.nan)) for level in column.levels
            )
            return np.where(np.isnan(column.values), codes.get("", np.nan), known)
        column = column.as_dates() if self.role == "date" else column.as_numbers()
        if self.role in _DEGREES:
            check_degrees(self.role, column)
        return column.values


def _category_field(column: Column) -> Field:
    """A level that comes only once says no more than its own row does, so it is not learned."""
    codes = np.nan_to_num(column.values, nan=len(column.levels)).astype(np.intp)
    counts = np.bincount(codes, minlength=len(column.levels) + 1)
    if np.count_nonzero(counts) == 1:
        return Field(column.name, "ignored", "it is constant")
    if np.sum(counts == 1) > _IDENTIFIER_SHARE * len(codes):
        return Field(column.name, "ignored", "it is an identifier, with a value for each row")
    levels = zip((*column.levels, ""), counts, strict=True)
    return Field(column.name, "category", levels=tuple(name for name, count in levels if count > 1))


def _field(role: str, column: Column, y: np.ndarray) -> Field:
    filled = column.values[~np.isnan(column.values)]
    empties = len(column.values) - len(filled)
    if not len(filled):
        return Field(column.name, "ignored", "it is empty")
    if role == "category":
        return _category_field(column)
    if role in ("number", "date") and not empties and np.ptp(filled) == 0:
        return Field(column.name, "ignored", "it is constant")
    cycles = shown_cycles(filled, y[~np.isnan(column.values)]) if role == "date" else ()
    middle = np.sort(filled)[len(filled) // 2]
    return Field(column.name, role, cycles=cycles, fill=float(middle), empties=empties)


def _on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    east, north = np.radians(longitude % 360.0), np.radians(latitude)
    ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(north))
    return np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def _map_axes(places: np.ndarray) -> np.ndarray | None:
    """East, north and up at the middle of the places, unless they are too wide for a flat map."""
    up = places.mean(axis=0)
    up /= max(np.linalg.norm(up), 1e-300)
    if (places @ up).min() < _FLAT_CAP:
        return None
    angle = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(angle), np.cos(angle), 0.0])
    return np.column_stack([east, np.cross(up, east), up])


@dataclass(frozen=True, eq=False)
class Inputs:
    numbers: np.ndarray  # (rows, numbers), all finite
    codes: np.ndarray  # (rows, categories). A level's position plus one, or zero if it is unknown.

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Inputs":
        return Inputs(self.numbers[rows], self.codes[rows])


@dataclass(frozen=True, eq=False)
class Encoder:
    fields: tuple[Field, ...]
    has_names: bool
    map_axes: np.ndarray | None = None

    @classmethod
    def learn(cls, columns: list[tuple[str, Column]], has_names: bool, y: np.ndarray) -> "Encoder":
        if any(role in _DEGREES and np.isnan(each.values).all() for role, each in columns):
            columns = [("number" if role in _DEGREES else role, each) for role, each in columns]
        encoder = cls(tuple(_field(*pair, y) for pair in columns), has_names)
        if not encoder.coordinates:
            return encoder
        degrees = np.column_stack([columns[at][1].values for at in encoder.coordinates])
        fills = [encoder.fields[at].fill for at in encoder.coordinates]
        places = _on_sphere(*np.where(np.isnan(degrees), fills, degrees).T)
        return cls(encoder.fields, has_names, _map_axes(places))

    def positions(self, *roles: str) -> list[int]:
        return [at for role in roles for at, each in enumerate(self.fields) if each.role == role]

    @property
    def coordinates(self) -> list[int]:
        return self.positions(*_DEGREES)

    @property
    def used(self) -> list[int]:
        return [at for at, field in enumerate(self.fields) if field.role != "ignored"]

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def level_counts(self) -> list[int]:
        """How many codes each category has, the one for unknown levels included."""
        return [len(self.fields[at].levels) + 1 for at in self.positions("category")]

    def cells(self, frame: Frame) -> np.ndarray:
        """Columns are matched by name if both tables have names, and otherwise by position."""
        by_name = frame.has_names and self.has_names
        names = [column.name for column in frame.columns] if by_name else self.names
        columns = dict(zip(names, frame.columns, strict=True))
        used = [field for field in self.fields if field.role != "ignored"]
        if absent := [field.name for field in used if field.name not in columns]:
            others = [name for name in frame.all_names if name not in self.names]
            listed = ", ".join(missing_column(name, others) for name in absent)
            raise ValueError(f"X lacks {len(absent)} of the columns of the fit: {listed}.")
        cells = np.zeros((frame.rows, len(self.fields)))
        for at, field in enumerate(self.fields):
            if field.role != "ignored":
                cells[:, at] = field.cells(columns[field.name])
        return cells

    def unknown(self, cells: np.ndarray) -> np.ndarray:
        """Which cells are empty, or a new category, in a way that the fit could not learn."""
        return np.isnan(cells) & ~np.array([field.knows_empties for field in self.fields])

    def inputs(self, cells: np.ndarray) -> Inputs:
        is_empty = np.isnan(cells)
        filled = np.where(is_empty, [field.fill for field in self.fields], cells)
        numbers = [filled[:, self.positions("number", "date")]]
        for at, field in enumerate(self.fields):
            for period in map(CYCLES.__getitem__, field.cycles):
                angle = phases(filled[:, at], period)
                numbers += [np.cos(angle), np.sin(angle)]
            if field.empties:
                numbers.append(is_empty[:, at])
        if self.coordinates:
            numbers.append(self._places(*filled[:, self.coordinates].T))
        stacked = np.column_stack(numbers)
        codes = np.nan_to_num(cells[:, self.positions("category")] + 1).astype(np.intp)
        # A table with no number at all gets a constant one, so that no array is empty.
        return Inputs(stacked if stacked.shape[1] else np.zeros((len(cells), 1)), codes)

    def _places(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Points in space for the globe. For a region, a map that is true to distance from its
        middle, since a third number would only be a bowl that means nothing.
        """
        places = _on_sphere(longitude, latitude)
        if self.map_axes is None:
            return places
        east, north, up = np.einsum("ij,jk->ki", places, self.map_axes)
        across = np.maximum(np.hypot(east, north), 1e-300)
        return np.column_stack([east, north]) * (np.arctan2(across, up) / across)[:, None]
