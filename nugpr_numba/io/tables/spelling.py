"""Decides what a column holds and how it is spelt, or says why its cells cannot tell."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

import polars as pl

from nugpr_numba.io.tables.cells import DATE_FORMS, IN_UTC, NUMBER_FORMS, WITH_TIME, Form
from nugpr_numba.io.tables.names import quoted
from nugpr_numba.io.tables.numbers import ANGLE, CURRENCIES, HEMISPHERES, PERCENT
from nugpr_numba.io.tables.options import Options
from nugpr_numba.io.tables.tally import MANY, Example, Tally

Kind = Literal["number", "date", "flag", "text", "nested"]
_DOUBTFUL = (Form.DOUBTFUL_POINT, Form.DOUBTFUL_COMMA)
_DATE_NAME = re.compile(r"(?<![a-z])(date|day|datum|fecha|datetime|timestamp)(?![a-z])", re.I)
_COORDINATE_NAME = re.compile(r"(?<![a-z])(lat|lon|lng)", re.I)
# A spreadsheet counts days from 1900. These are the years from 1954 to 2064.
_SERIAL_DAYS = (20_000, 60_000)


@dataclass(frozen=True)
class Spelling:
    """How to turn the cells of a column into values. ``remark`` tells the user of a choice."""

    kind: Kind
    remark: str = ""
    decimal: str = "."
    unit: str = ""
    is_whole: bool = False
    is_lossy: bool = False
    date_style: Literal["day-first", "month-first", "compact", "serial"] = "day-first"
    keeps_dashes: bool = False


@dataclass(frozen=True)
class Context:
    """What the rest of the file, and the user, say about a column."""

    options: Options
    delimiter: str | None
    proven: frozenset[Form]


def proven_forms(tallies: Iterable[Tally]) -> frozenset[Form]:
    """The forms in the columns that hold no words, which show the habits of the whole file."""
    clean = [tally for tally in tallies if not tally.words]
    return frozenset(form for form in Form if any(tally.count([form]) for tally in clean))


def decide(
    name: str, tally: Tally, context: Context, kind: Kind | None = None, *, lenient: bool = False
) -> Spelling:
    """The spelling of a column of this ``kind``, or of the kind that its cells suggest.

    With ``lenient``, a cell that is no number is empty instead of an error.
    """
    column = _Column(name, tally, context, is_expected=kind is not None)
    kind = kind or column.likely_kind()
    if kind == "number":
        return column.as_numbers(lenient)
    if kind == "date":
        return column.as_dates()
    if kind == "flag":
        return Spelling("flag")
    # Among grades or test results, a minus is as much a level as a plus.
    return Spelling("text", column.text_remark(), keeps_dashes="+" in tally.words)


@dataclass(frozen=True)
class _Column:
    name: str
    tally: Tally
    context: Context
    is_expected: bool

    def likely_kind(self) -> Kind:
        tally = self.tally
        numbers, dates = tally.count(NUMBER_FORMS), tally.count(DATE_FORMS)
        flags, words = tally.count([Form.FLAG]), tally.count([Form.WORD])
        if tally.dtype in (pl.Categorical, pl.Enum) or self._holds_codes() or self._is_mixture():
            return "text"
        if dates > numbers and dates >= words + flags:
            return "date"
        if numbers and (numbers >= words + flags or len(tally.numbers) > len(tally.words) + 1):
            return "date" if self._date_as_number() else "number"
        if flags and not words + numbers + dates:
            return "flag"
        return "text" if words + flags else "number"

    def text_remark(self) -> str:
        if self.is_expected or not self.tally.numbers:
            return ""
        if self._holds_codes():
            return f"codes such as {quoted(self.tally.first([Form.CODE]).text)}"
        return "numbers mixed with text"

    def _holds_codes(self) -> bool:
        """Whether the numbers are names, such as postcodes, whose every digit must be kept."""
        tally = self.tally
        codes, numbers = tally.count([Form.CODE]), tally.count(NUMBER_FORMS)
        if not codes or any(tally.units(NUMBER_FORMS)):
            return False
        is_whole = codes + tally.count([Form.WHOLE]) == numbers
        return codes == numbers or (is_whole and len(tally.number_widths) == 1)

    def _is_mixture(self) -> bool:
        """Whether the words are too many and too varied to be slips, as in ticket numbers."""
        tally = self.tally
        is_varied = len(tally.words) >= MANY and tally.count([Form.WORD]) > 0.1 * tally.count()
        is_measured = tally.count([Form.POINT, Form.COMMA, *_DOUBTFUL]) > 0.5 * tally.count()
        return (is_varied and not is_measured) or len(tally.units(NUMBER_FORMS)) > 4

    def as_numbers(self, lenient: bool) -> Spelling:
        tally = self.tally
        strays = {Form.WORD, *DATE_FORMS, *([] if self.is_expected else [Form.FLAG])}
        if tally.count(strays) and not lenient:
            raise self._stray("numbers", strays)
        unit, decimal = self._unit(), self._decimal()
        remarks = ["decimal comma"] if decimal == "," and not self._is_whole() else []
        if unit:
            remarks.append("percent, as a share of 1" if unit == PERCENT else f"in {unit}")
        if tally.count(strays):
            remarks.append(f"{tally.count(strays):,} other cells taken as empty")
        is_whole = self._is_whole() and unit != PERCENT
        is_lossy = tally.count([*strays, Form.CODE]) > 0
        return Spelling("number", ", ".join(remarks), decimal, unit, is_whole, is_lossy)

    def _is_whole(self) -> bool:
        return 0 < self.tally.count([Form.WHOLE]) == self.tally.count(NUMBER_FORMS)

    def _unit(self) -> str:
        units = self.tally.units(NUMBER_FORMS)
        if units and set(units) <= HEMISPHERES and _COORDINATE_NAME.search(self.name):
            return ANGLE  # Under another name, W would be watts.
        if any(unit in CURRENCIES for unit in units):
            del units[""]  # People often leave a currency out, and it never scales a number.
        if len(units) > 1:
            examples = {
                unit: example
                for (form, unit), example in self.tally.examples.items()
                if form in NUMBER_FORMS
            }
            first, second = (examples[unit] for unit, _ in units.most_common(2))
            raise ValueError(
                f"Column {quoted(self.name)} mixes units: {_at(first)}, but {_at(second)}. "
                f"Write them alike{self._or_as_text()}."
            )
        return next(iter(units), "")

    def _decimal(self) -> str:
        tally, context = self.tally, self.context
        if context.options.decimal:
            return context.options.decimal
        marks = {Form.POINT: ".", Form.COMMA: ","}
        proven = [mark for form, mark in marks.items() if tally.count([form])]
        if not tally.count(_DOUBTFUL):
            return "," if "," in proven else "."
        proven = proven or [mark for form, mark in marks.items() if form in context.proven]
        if len(proven) == 1:
            return proven[0]
        if not tally.count(marks) and self._is_usual_with_a_point():
            return "."
        say = context.options.say
        raise ValueError(
            f"In column {quoted(self.name)}, {_at(tally.first(_DOUBTFUL))} may have a decimal mark "
            f"or a mark between thousands. Give {say('decimal', '.')} or {say('decimal', ',')}."
        )

    def _is_usual_with_a_point(self) -> bool:
        """Whether cells that prove nothing are still only ever written with a decimal point."""
        tally, delimiter = self.tally, self.context.delimiter
        if {"$", "£"} & set(tally.units(NUMBER_FORMS)):
            return True
        # A mix of 987 and 1,234 speaks for thousands, and 1.234 throughout for three decimals.
        has_whole = tally.count([Form.WHOLE]) > 0
        if tally.count([Form.DOUBTFUL_COMMA]):
            return delimiter == "," and has_whole and not tally.count([Form.DOUBTFUL_POINT])
        return delimiter == "," or (delimiter != ";" and not has_whole)

    def as_dates(self) -> Spelling:
        tally = self.tally
        style = self._date_as_number()
        strays = {Form.WORD, Form.FLAG, *([] if style else NUMBER_FORMS)}
        if tally.count(strays):
            raise self._stray("dates", strays)
        if style == "compact":
            return Spelling("date", "written as YYYYMMDD", date_style=style)
        if style == "serial":
            unit = "" if self._is_whole() else WITH_TIME
            remark = "a spreadsheet's day numbers"
            return Spelling("date", remark, self._decimal(), unit, date_style=style)
        units = tally.units(DATE_FORMS)
        unit = IN_UTC if IN_UTC in units else WITH_TIME if WITH_TIME in units else ""
        if not tally.count(DATE_FORMS - {Form.DATE}):
            return Spelling("date", "in UTC" if unit == IN_UTC else "", unit=unit)
        order = self._order()
        return Spelling("date", order.replace("-", " "), unit=unit, date_style=order)

    def _date_as_number(self) -> Literal["compact", "serial"] | None:
        tally = self.tally
        if tally.count(DATE_FORMS) or list(tally.units(NUMBER_FORMS)) != [""]:
            return None
        is_named = self.is_expected or _DATE_NAME.search(self.name)
        # Few other numbers of eight digits are a valid date, so many that all are need no name.
        if tally.could_be_compact_dates and (is_named or len(tally.numbers) >= MANY):
            return "compact"
        is_serial = _SERIAL_DAYS[0] <= tally.smallest and tally.largest <= _SERIAL_DAYS[1]
        return "serial" if is_named and is_serial else None

    def _order(self) -> Literal["day-first", "month-first"]:
        tally, options = self.tally, self.context.options
        orders = {Form.DAY_FIRST: "day-first", Form.MONTH_FIRST: "month-first"}
        proven = [form for form in orders if tally.count([form])]
        if len(proven) == 2:
            day, month = (_at(tally.first([form])) for form in orders)
            raise ValueError(
                f"Column {quoted(self.name)} has the day first in {day}, but the month first in "
                f"{month}. Write its dates alike{self._or_as_text()}."
            )
        if proven and options.dates not in (None, orders[proven[0]]):
            raise ValueError(
                f"In column {quoted(self.name)}, {_at(tally.first(proven))} is no date with "
                f"{options.say('dates', str(options.dates))}."
            )
        if options.dates:
            return "day-first" if options.dates == "day-first" else "month-first"
        proven = proven or [form for form in orders if form in self.context.proven]
        if len(proven) == 1:
            return "day-first" if proven == [Form.DAY_FIRST] else "month-first"
        example = tally.first([Form.DOUBTFUL_ORDER])
        if re.match(r"\d+\.", example.text):  # Those who write dates with points put the day first.
            return "day-first"
        raise ValueError(
            f"In column {quoted(self.name)}, {_at(example)} may have the day or the month first. "
            f"Give {options.say('dates', 'day-first')} or {options.say('dates', 'month-first')}."
        )

    def _stray(self, what: str, forms: Collection[str]) -> ValueError:
        example, count = self.tally.first(forms), self.tally.count(forms)
        say = self.context.options.say
        if self.is_expected and count == self.tally.count() > 1:
            return ValueError(
                f"Column {quoted(self.name)} should hold {what}, but has none: it begins with "
                f"{_at(example)}. Write it as it was written at the fit."
            )
        others = f", and {count - 1:,} more of its cells are not {what}" if count > 1 else ""
        option = say("empty", example.text[:50])
        if what == "numbers" and len(self.tally.words) > 1:
            option = say("numeric", self.name)
        if count == 1:
            option += f", or leave the row out with {say('skip_rows', example.row)}"
        return ValueError(
            f"Column {quoted(self.name)} {'should hold' if self.is_expected else 'holds'} {what}, "
            f"but has {_at(example)}{others}. Correct that, or take such cells as empty with "
            f"{option}{self._or_as_text()}."
        )

    def _or_as_text(self) -> str:
        option = self.context.options.say("categorical", self.name)
        return "" if self.is_expected else f", or read the column as text with {option}"


def _at(example: Example) -> str:
    return f"{quoted(example.text)} in row {example.row}"
