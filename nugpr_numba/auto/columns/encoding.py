"""From a user's columns to the numbers and category codes that a model learns from.

On the way, a table is a matrix of *cells*, with a column for each of the user's. A cell holds a
number, a date in seconds, or the position of a category among the known levels. NaN marks an empty
cell, and a category that the fit did not learn.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nugpr_numba.auto.columns.cycles import phases
from nugpr_numba.auto.columns.fields import DEGREES, Field, learn_field, repeats
from nugpr_numba.auto.columns.frames import Column, Frame
from nugpr_numba.auto.columns.roles import missing_column

_FLAT_CAP = 0.5  # Places within 60 degrees of their middle, this cosine, fit on a flat map.


def _on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    east, north = np.radians(longitude % 360.0), np.radians(latitude)
    ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(north))
    return np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def _place_keys(degrees: np.ndarray) -> np.ndarray:
    """Return a whole number for each place, to about a metre."""
    east, north = np.rint(1e5 * degrees).T
    return east % 360e5 * 1e8 + north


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
    keys: (
        np.ndarray
    )  # (rows, groupings). Rows with equal keys share an effect, and NaN shares none.

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Inputs":
        return Inputs(self.numbers[rows], self.codes[rows], self.keys[rows])


@dataclass(frozen=True, eq=False)
class Encoder:
    fields: tuple[Field, ...]
    has_names: bool
    map_axes: np.ndarray | None = None

    @classmethod
    def learn(cls, columns: list[tuple[str, Column]], has_names: bool, y: np.ndarray) -> "Encoder":
        if any(role in DEGREES and np.isnan(each.values).all() for role, each in columns):
            columns = [("number" if role in DEGREES else role, each) for role, each in columns]
        fields = [learn_field(role, column, y, len(columns) == 1) for role, column in columns]
        pair = cls(tuple(fields), has_names).coordinates
        if not pair:
            return cls(tuple(fields), has_names)
        degrees = np.column_stack([columns[at][1].values for at in pair])
        if repeats(_place_keys(degrees)):
            fields[pair[0]] = replace(fields[pair[0]], groupings=("place",))
        fills = [fields[at].fill for at in pair]
        places = _on_sphere(*np.where(np.isnan(degrees), fills, degrees).T)
        return cls(tuple(fields), has_names, _map_axes(places))

    def positions(self, *roles: str) -> list[int]:
        return [at for role in roles for at, each in enumerate(self.fields) if each.role == role]

    @property
    def coordinates(self) -> list[int]:
        return self.positions(*DEGREES)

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

    def typical_row(self, examples: np.ndarray) -> np.ndarray:
        """The cells of a row with the middle value of each number, and the commonest categories."""
        row = np.array([field.fill for field in self.fields])
        for at in self.positions("category"):
            codes = examples[~np.isnan(examples[:, at]), at].astype(np.intp)
            row[at] = np.bincount(codes, minlength=1).argmax()
        return row

    def unknown(self, cells: np.ndarray) -> np.ndarray:
        """Which cells are empty, or a new category, in a way that the fit could not learn."""
        return np.isnan(cells) & ~np.array([field.knows_empties for field in self.fields])

    def inputs(self, cells: np.ndarray) -> Inputs:
        is_empty = np.isnan(cells)
        filled = np.where(is_empty, [field.fill for field in self.fields], cells)
        numbers = [filled[:, self.positions("number", "date")]]
        keys = [np.zeros((len(cells), 0))]
        for at, field in enumerate(self.fields):
            for grouping in field.groupings:
                if grouping == "place":
                    keys.append(_place_keys(cells[:, self.coordinates]))
                else:
                    keys.append(
                        np.where(is_empty[:, at], np.nan, field.keys(filled[:, at], grouping))
                    )
            for cycle in field.cycles:
                angle = phases(filled[:, at], cycle)
                numbers += [np.cos(angle), np.sin(angle)]
            if field.empties:
                numbers.append(is_empty[:, at])
        if self.coordinates:
            numbers.append(self._places(*filled[:, self.coordinates].T))
        stacked = np.column_stack(numbers)
        codes = np.nan_to_num(cells[:, self.positions("category")] + 1).astype(np.intp)
        # A table with no number at all gets a constant one, so that no array is empty.
        stacked = stacked if stacked.shape[1] else np.zeros((len(cells), 1))
        return Inputs(stacked, codes, np.column_stack(keys))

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
