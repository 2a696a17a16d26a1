"""The rows of a text file: finds its delimiter, and splits its lines.

The standard library's parser does the splitting. It streams any encoding and any line end, and it
tells the line of each row, which our messages need.
"""

import csv
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from nugpr_numba.io.tables import limits
from nugpr_numba.io.tables.cells import is_value
from nugpr_numba.io.tables.encoding import WINDOWS, find_encoding, lines
from nugpr_numba.io.tables.header import Row, is_comment
from nugpr_numba.io.tables.options import Options

# With WIDE_GAPS, a single space belongs to its cell, as in a name or between a date and a time.
SPACES, WIDE_GAPS = " ", "  "
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**20
_LIMIT_LOCK = threading.Lock()


class TextFile:
    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._encoding = find_encoding(path, options)
        guessed = self._encoding == WINDOWS and not options.encoding
        self.notes = ["read the text as Windows-1252"] if guessed else []
        given = options.delimiter
        self.delimiter = _NAMED.get(given, given) if given else _find_delimiter(self._sample())

    def rows(self) -> Iterator[Row]:
        return _split(lines(self._path, self._encoding), self.delimiter)

    def _sample(self) -> list[str]:
        sample: list[str] = []
        size = 0
        for line in lines(self._path, self._encoding):
            if line.strip() and not (sample and is_comment(line)):
                sample.append(line)
                size += len(line)
            if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 2):
                break
        return sample


def _find_delimiter(sample: list[str]) -> str:
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.I)):
        return declared[1]
    # In a tie the earlier one wins, since a comma may also be a decimal mark.
    marks = {mark: _agreeing_rows(sample, mark) for mark in ("\t", ";", "|", ",")}
    gaps = {gap: _agreeing_rows(sample, gap) for gap in (WIDE_GAPS, SPACES)}
    mark, gap = max(marks, key=marks.__getitem__), max(gaps, key=gaps.__getitem__)
    if gaps[gap] > marks[mark] and (not marks[mark] or _is_inside_numbers(mark, sample[-1])):
        return gap
    return mark if marks[mark] else "\t"  # A single column should not be split.


def _is_inside_numbers(mark: str, line: str) -> bool:
    return mark == "," and all(is_value(word) for word in line.split() if mark in word)


def _agreeing_rows(sample: list[str], delimiter: str) -> int:
    """How many rows split into the usual number of cells, or 0 if that gives no table."""
    rows: list[list[str]] = []
    with suppress(ValueError):  # The sample may end inside a quoted cell.
        rows.extend(row.cells for row in _split(sample, delimiter))
    if not rows:
        return 0
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if width < 2:
        return 0
    cells = (cell for row in body for cell in row)
    if delimiter in (SPACES, WIDE_GAPS) and not any(map(is_value, cells)):
        return 0
    # A mark that splits the numbers but not the names above them is a part of the numbers.
    first = next(row for row in rows if len(row) > max(1, width // 2) or len(row) == width)
    has_names = any(re.search(r"[^\W\d]", cell) and not is_value(cell.strip()) for cell in first)
    if first is not rows[0] and not has_names:
        return 0
    return sum(len(row) == width for row in rows)


def _next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """Read a row. The parser's own limit on a cell is too low for the outline of a parcel of land.

    That limit belongs to the whole process, so it is put back at once.
    """
    with _LIMIT_LOCK:
        usual = csv.field_size_limit(limits.MAX_LINE_CHARACTERS)
        try:
            return next(reader, None)
        finally:
            csv.field_size_limit(usual)


def _split(text: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == WIDE_GAPS:
        text, delimiter = (re.sub(r"\s\s+|\t", "\t", line.strip()) + "\n" for line in text), "\t"
    elif delimiter == SPACES:
        text = (line.strip().replace("\t", " ") + "\n" for line in text)
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        for line in text:
            taken.append(line)
            yield line

    number = 1
    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True)
    try:
        while (cells := _next_cells(reader)) is not None:
            # A stray quotation mark swallows the lines below it, which only a strict parser sees.
            if len(taken) > 1:
                strict = csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True)
                _next_cells(strict)
            yield Row(number, cells)
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        raise ValueError(f"A quotation mark in row {number} is never properly closed.") from error
