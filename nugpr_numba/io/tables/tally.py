"""What a whole column holds, gathered a chunk at a time in constant memory."""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import polars as pl

from nugpr_numba.io.tables.cells import NUMBER_FORMS, Form, number

MANY = 21


class Example(NamedTuple):
    row: int
    text: str


class Tally:
    """How many cells have each form and unit, and the first of each."""

    def __init__(self, dtype: pl.DataType) -> None:
        self.dtype = dtype
        self.counts: Counter[tuple[str, str]] = Counter()
        self.examples: dict[tuple[str, str], Example] = {}
        # These stop growing at MANY.
        self.words: set[str] = set()
        self.numbers: set[str] = set()
        self.number_widths: set[int] = set()
        self.smallest, self.largest = math.inf, -math.inf
        self.could_be_compact_dates = True
        self._sum, self._last, self._largest_before_last = 0.0, math.nan, -math.inf

    def add(self, described: pl.DataFrame, rows: pl.Series) -> None:
        form = pl.col("form")
        cells = described.with_columns(row=rows, value=number("."))
        groups = cells.drop_nulls("form").group_by("form", "unit", maintain_order=True)
        firsts = groups.agg(pl.len(), pl.col("row", "text").first())
        for name, unit, count, row, text in firsts.iter_rows():
            # Street names after house numbers look like endless units.
            key = (name, unit) if len(self.counts) < 10 * MANY or not unit else (Form.WORD, "")
            self.counts[key] += count
            self.examples.setdefault(key, Example(row, text))
        numbers = cells.filter(form.is_in(list(NUMBER_FORMS)))
        for seen, texts in (
            (self.words, cells.filter(form == Form.WORD)["text"]),
            (self.numbers, numbers["text"]),
        ):
            if len(seen) < MANY:
                seen.update(texts.unique().head(MANY))
        self.number_widths.update(numbers["text"].str.len_bytes().unique())
        self._add_values(numbers["value"], cells["value"][-1])

    def _add_values(self, series: pl.Series, last: float | None) -> None:
        values = series.drop_nulls().to_numpy()
        self._last = math.nan if last is None else last
        before_last = values if last is None else values[:-1]
        self._largest_before_last = before_last.max(initial=self.largest)
        self.smallest = values.min(initial=self.smallest)
        self.largest = values.max(initial=self.largest)
        self._sum += float(series.sum())
        if self.could_be_compact_dates and len(values):
            in_range = self.smallest >= 1600_01_01 and self.largest <= 2200_12_31
            self.could_be_compact_dates = bool(in_range) and not compact_dates(series).has_nulls()

    def count(self, forms: Collection[str] = tuple(Form)) -> int:
        return sum(count for (form, _), count in self.counts.items() if form in forms)

    def first(self, forms: Collection[str]) -> Example:
        return min(example for (form, _), example in self.examples.items() if form in forms)

    def units(self, forms: Collection[str]) -> Counter[str]:
        units: Counter[str] = Counter()
        for (form, unit), count in self.counts.items():
            if form in forms:
                units[unit] += count
        return units

    def ends_in_its_sum(self) -> bool | None:
        """Whether the last row holds the sum of the others, or None if it holds no number."""
        if math.isnan(self._last):
            return None
        is_sum = math.isclose(self._last, self._sum - self._last, rel_tol=1e-4)
        return is_sum and self._last > max(self._largest_before_last, 0)


def compact_dates(values: pl.Series) -> pl.Series:
    """Numbers such as 20240131 as dates."""
    whole = values.cast(pl.Int64, strict=False)
    return whole.set(whole != values, None).cast(pl.String).str.to_date("%Y%m%d", strict=False)
