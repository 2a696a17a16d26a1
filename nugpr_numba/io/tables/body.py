"""Cuts the rows below a header into chunks, without blank rows, totals and footnotes."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, Protocol

import polars as pl

from nugpr_numba.io.tables import limits
from nugpr_numba.io.tables.cells import is_empty, is_value
from nugpr_numba.io.tables.header import Row, find_header, is_comment
from nugpr_numba.io.tables.names import quoted, tidy, unused
from nugpr_numba.io.tables.options import Options

_SAMPLE_ROWS, _SAMPLE_CELLS, _FOOTER_ROWS = 400, 20_000, 12
_TOTAL = (
    r"(?:grand )?totals?|total g[eé]n[eé]ral|totaal|totale|sum|summe|somme|gesamt(?:ergebnis)?"
    r"|合计|合計|итого"
)
# These may as well be levels of a column, such as a rating of "Average".
_PERHAPS_TOTAL = r"total .+|.+ total|average|mean|median|min|max|std\.? ?dev\.?"
_LABEL = re.compile(rf"(?:(?P<sure>{_TOTAL})|{_PERHAPS_TOTAL})(?: ?[:(].*)?", re.I)
_SUBTOTAL = re.compile(r"\s*sub-?total\b", re.I)


class Chunk(NamedTuple):
    """Some rows of a table, and the number that each has in its file."""

    cells: pl.DataFrame
    rows: pl.Series


class Grid(Protocol):
    """A text file or a sheet: rows of text, in which the table is yet to be found."""

    @property
    def delimiter(self) -> str | None: ...
    @property
    def notes(self) -> list[str]: ...
    def rows(self) -> Iterator[Row]: ...


class Body:
    def __init__(self, grid: Grid, options: Options) -> None:
        self._grid, self._options = grid, options
        self.delimiter = grid.delimiter
        self._is_spaced = self.delimiter in (" ", "  ")
        allows_row_names = self._is_spaced or self.delimiter == "\t"
        self._header = find_header(self._sample(), options, allows_row_names=allows_row_names)
        self._notes = dict.fromkeys([*grid.notes, *self._header.notes])
        self.names: list[str] = []
        self.unnamed: set[str] = set()
        self._name_columns()

    @property
    def notes(self) -> list[str]:
        """What was left out or assumed. It is complete once all chunks have been read."""
        return list(self._notes)

    def chunks(self) -> Iterator[Chunk]:
        rows = self._fitted(self._without_footer(self._below_header()))
        schema = dict.fromkeys(self.names, pl.String)
        while batch := list(islice(rows, limits.chunk_rows(len(schema)))):
            columns = list(zip(*(row.cells for row in batch), strict=True))
            numbers = pl.Series([row.number for row in batch], dtype=pl.Int64)
            yield Chunk(pl.DataFrame(columns, schema=schema, orient="col"), numbers)

    def _filled_rows(self) -> Iterator[Row]:
        skipped = set(self._options.skip_rows)
        for row in self._grid.rows():
            if "".join(row.cells).strip().strip("\0") and row.number not in skipped:
                yield row

    def _sample(self) -> list[Row]:
        sample, rows, cells = [], 0, 0
        for row in self._filled_rows():
            sample.append(row)
            if row.number > (self._options.header_row or 0) and not is_comment(row.cells[0]):
                rows, cells = rows + 1, cells + len(row.cells)
            is_enough = rows >= _SAMPLE_ROWS or (cells >= _SAMPLE_CELLS and rows >= 20)
            if is_enough or len(sample) >= 100 * _SAMPLE_ROWS:
                break
        return sample

    def _name_columns(self) -> None:
        taken, copies = set(self._header.cells), set()
        for position, cell in enumerate(self._header.cells, 1):
            name = cell
            if not cell or cell in copies:
                name = unused(cell or f"column_{position}", taken)
                if cell:
                    self._notes[f"named the repeated column {quoted(cell)} {quoted(name)}"] = None
                elif self._header.row:
                    self.unnamed.add(name)
            copies.add(cell)
            taken.add(name)
            self.names.append(name)

    def _below_header(self) -> Iterator[Row]:
        header = self._header
        for row in self._filled_rows():
            first = row.cells[0]
            if row.number <= header.last_row:
                continue
            if is_comment(first) and (self._is_spaced or not any(row.cells[1:])):
                continue
            if first.strip() == header.cells[0] and list(map(tidy, row.cells)) == header.cells:
                self._notes["left out the rows that repeat the header"] = None
                continue
            if _SUBTOTAL.match(first):
                self._notes["left out the rows of subtotals"] = None
                continue
            yield row

    def _without_footer(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Holds the latest rows back, because only the end of a file can be a total."""
        held: deque[Row] = deque()
        levels = set()
        for row in rows:
            held.append(row)
            if len(held) > _FOOTER_ROWS:
                levels.add(_total_label(held[0]))
                yield held.popleft()
        while len(held) > 1:
            last = held.pop()
            label = _total_label(last)
            # A "Total" that also stands higher up is a level of its column, as in a census.
            is_new = label and label not in levels and label not in map(_total_label, held)
            if is_new and self._is_total(last, held):
                self._notes[f"left out row {last.number}, {quoted(label)}"] = None
            elif self._is_footnote(last, held[-1]):
                self._notes[f"left out row {last.number}, a note below the table"] = None
            else:
                held.append(last)
                break
        yield from held

    def _is_total(self, row: Row, above: deque[Row]) -> bool:
        label = _total_label(row)
        column = [cell.strip() for cell in row.cells].index(label)
        is_sure = (match := _LABEL.fullmatch(label)) and match["sure"]
        is_apart = row.number > above[-1].number + 1 or _total_label(above[-1])
        # Where every row has its own name, the label cannot be a level.
        names = {tuple(each.cells[column : column + 1]) for each in above}
        is_among_names = len(names) == len(above) >= _FOOTER_ROWS // 2
        return bool(is_sure or is_apart or is_among_names or column in self._header.value_columns)

    def _is_footnote(self, row: Row, previous: Row) -> bool:
        first = row.cells[0].strip()
        if len(self.names) < 2 or any(row.cells[1:]) or is_value(first) or is_empty(first):
            return False
        is_apart = row.number > previous.number + 1 or not any(previous.cells[1:])
        is_sentence = ": " in first or len(first.split()) > 3
        return is_apart or is_sentence or 0 in self._header.value_columns

    def _fitted(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows, each made as long as the header."""
        width, first_short = len(self.names), 0
        named = max((i for i, cell in enumerate(self._header.cells, 1) if cell), default=width)
        for row in rows:
            count = len(row.cells)
            if count == width:
                yield row
                continue
            if self._is_spaced or (count > width and "".join(row.cells[named:]).strip()):
                raise self._misfit(row)
            if count < named and not first_short:
                first_short = row.number
                note = f"took the cells that short rows lack as empty, first in row {row.number}"
                self._notes[note] = None
            yield Row(row.number, row.cells[:width] + [""] * (width - count))

    def _misfit(self, row: Row) -> ValueError:
        say = self._options.say
        cure = f"Put quotation marks around a cell that holds {self.delimiter!r}"
        if self._is_spaced:
            cure = "Write NA in an empty cell and quote one with spaces"
        return ValueError(
            f"Row {row.number} has {len(row.cells)} cells, but the header in row "
            f"{self._header.row} has {len(self.names)}. {cure}, or give "
            f"{say('skip_rows', row.number)}, or the right {say('header_row')} or "
            f"{say('delimiter')}."
        )


def _total_label(row: Row) -> str:
    first = next(filter(None, row.cells)).strip()
    return first if _LABEL.fullmatch(first) else ""
