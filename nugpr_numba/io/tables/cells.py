"""What each cell looks like on its own: empty, a word, or one form of a number or a date."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from enum import StrEnum

import polars as pl

from nugpr_numba.io.tables.dates import parse_moment
from nugpr_numba.io.tables.numbers import CLOCK, undress


class Form(StrEnum):
    """A form says what a cell proves about the spelling of its column, or leaves in doubt."""

    WHOLE = "12"
    CODE = "007"
    POINT = "1.5"
    COMMA = "1,5"
    DOUBTFUL_POINT = "1.234"
    DOUBTFUL_COMMA = "1,234"
    EXACT = "a number that was stored as one"
    DATE = "2024-01-31"
    DAY_FIRST = "31/01/2024"
    MONTH_FIRST = "01/31/2024"
    DOUBTFUL_ORDER = "01/02/2024"
    FLAG = "true"
    FILLER = "a word that is empty among numbers, and a level among words"
    WORD = "word"


_EXPONENT = "(?:[eE][+-]?[0-9]+)"
# The first pattern that matches gives the form.
_NUMBER_PATTERNS = {
    Form.CODE: r"0[0-9]{2,}|[+-]?[0-9]{16,}|\+[0-9]{9,}",
    Form.WHOLE: r"[+-]?[0-9]+",
    Form.DOUBTFUL_POINT: r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}",
    Form.DOUBTFUL_COMMA: r"[+-]?[1-9][0-9]{0,2},[0-9]{3}",
    Form.EXACT: rf"[+-]?(?:[0-9]+{_EXPONENT}|[iI]nf|[iI]nfinity|INF)",
    Form.POINT: rf"[+-]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+){_EXPONENT}?"
    r"|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3}(?:\.[0-9]*)?)",
    Form.COMMA: rf"[+-]?(?:[0-9]*,[0-9]+{_EXPONENT}?"
    r"|[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]+)?)",
}
_BARE_NUMBER = re.compile("^(?:" + "|".join(_NUMBER_PATTERNS.values()) + ")$")
NUMBER_FORMS = frozenset(_NUMBER_PATTERNS)
DATE_FORMS = frozenset({Form.DATE, Form.DAY_FIRST, Form.MONTH_FIRST, Form.DOUBTFUL_ORDER})
# A date has no unit, so that field tells how fine it is.
WITH_TIME, IN_UTC = "time", "UTC"
MOMENT_FORMAT = "%Y-%m-%dT%H:%M:%S%.6f"

# Letter case matters in NA and NaN, since Na is an element and Nan is a name.
_EMPTY = re.compile(
    r"^(?:|NA|NaN|nan|NAN|NaT|<NA>|\\N|(?i:n/a|n\.a\.|null|#N/A|#NV|#NAME\?|#[A-Z/0]+!)|#{3,})$"
)
DASHES = ("-", "--", "---", "\u2013", "\u2014", "\u2212")
_FILLERS = frozenset({*DASHES, "na", "nan", "none", "missing", "?", ".", "$-", "$ -"})
_FLAGS = {"true": "1", "false": "0"}
_PADDING = " \t\r\n\0\xa0\u200b\u202f\u3000\ufeff"
_LONGEST_VALUE = 60


def is_empty(text: str) -> bool:
    return bool(_EMPTY.match(text)) or text.lower() in _FILLERS


def is_value(text: str) -> bool:
    """Whether a cell is a number, a date, or true or false."""
    return bool(_BARE_NUMBER.match(text)) or _recognise(text)[0] not in (Form.WORD, Form.FILLER)


def is_number(text: str) -> bool:
    return _recognise(text)[0] is None


def describe(cells: pl.Series, empty: Sequence[str] = ()) -> pl.DataFrame:
    """Each cell's ``text``, ``form``, ``core`` and ``unit``, all null where it is empty.

    The core is a number's signed digits, or a date in ISO form. A date of doubtful order has both
    of its readings there, the one with the day first and then the other.
    """
    is_text = cells.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null)
    described = _describe_text(cells.cast(pl.String)) if is_text else _describe_typed(cells)
    text = pl.col("text")
    is_filled = ~text.str.contains(_EMPTY.pattern)
    if empty:
        words = pl.Series([word.strip().lower() for word in empty])
        is_filled &= ~text.str.to_lowercase().is_in(words.to_list())
        numbers = words.cast(pl.Float64, strict=False).drop_nulls().to_list()
        value = text.str.replace(",", ".").cast(pl.Float64, strict=False)
        is_filled &= ~value.is_in(numbers).fill_null(False)
    return described.select(pl.when(is_filled).then(pl.all()).name.keep())


def number(decimal: str) -> pl.Expr:
    """The value of described numbers, where doubtful ones have this decimal mark."""
    core, form = pl.col("core"), pl.col("form")
    doubtful = [Form.DOUBTFUL_POINT, Form.DOUBTFUL_COMMA] if decimal == "," else []
    digits = (
        pl.when(form.is_in([Form.COMMA, *doubtful]))
        .then(core.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True))
        .otherwise(core.str.replace_all(",", "", literal=True))
    )
    value = digits.cast(pl.Float64, strict=False)
    # Moving the point in the text gives the float nearest to 0.123, which 12.3 / 100 may miss.
    share = (digits + "e-2").cast(pl.Float64, strict=False).fill_null(value / 100)
    return pl.when(pl.col("unit") == "%").then(share).otherwise(value)


def _describe_text(cells: pl.Series) -> pl.DataFrame:
    text = cells.str.strip_chars(_PADDING).alias("text")
    # Bare numbers are the bulk of a large file, so only the other cells go through Python.
    others = text.filter(~text.str.contains(_BARE_NUMBER.pattern)).unique()
    known = pl.DataFrame(
        [(each, unicodedata.normalize("NFC", each), *_recognise(each)) for each in others],
        schema=dict.fromkeys(("text", "composed", "form", "core", "unit"), pl.String),
        orient="row",
    )
    core = pl.coalesce("core", "text")
    forms = [
        pl.when(core.str.contains(f"^(?:{pattern})$")).then(pl.lit(form.value))
        for form, pattern in _NUMBER_PATTERNS.items()
    ]
    joined = text.to_frame().join(known, on="text", how="left", maintain_order="left")
    return joined.select(
        text=pl.coalesce("composed", "text"),
        form=pl.coalesce("form", *forms),
        core=core,
        unit=pl.col("unit").fill_null(""),
    )


def _describe_typed(cells: pl.Series) -> pl.DataFrame:
    dtype, form, unit = cells.dtype, Form.EXACT, ""
    if dtype == pl.Boolean:
        form, core = Form.FLAG, cells.cast(pl.Int8)
    elif dtype.is_integer():
        form, core = Form.WHOLE, cells
    elif dtype.is_numeric():
        core = cells.cast(pl.Float64)
    elif dtype in (pl.Time, pl.Duration):
        core, unit = cells.cast(pl.Duration("us")).dt.total_microseconds() / 3.6e9, CLOCK
    else:
        form = Form.DATE
        unit = "" if dtype == pl.Date else IN_UTC if getattr(dtype, "time_zone", "") else WITH_TIME
        core = cells.dt.epoch("us").cast(pl.Datetime("us")).dt.strftime(MOMENT_FORMAT)
    core = core.cast(pl.String)
    text = core if unit == CLOCK else cells.cast(pl.String)
    return pl.DataFrame({"text": text, "core": core}).with_columns(
        form=pl.lit(form.value), unit=pl.lit(unit)
    )


def _recognise(text: str) -> tuple[Form | None, str, str]:
    """The form, core and unit. A number's form is None here, since its core decides it."""
    if text.lower() in _FLAGS:
        return Form.FLAG, _FLAGS[text.lower()], ""
    if text.lower() in _FILLERS:
        return Form.FILLER, "", ""
    if len(text) > _LONGEST_VALUE or not re.search(r"\d", text):
        return Form.WORD, "", ""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if (bare := undress(text)) and _BARE_NUMBER.match(bare[0]):
        return None, *bare
    moment = parse_moment(text)
    if moment is None:
        return Form.WORD, "", ""
    first, second = moment
    if first and second:
        form = Form.DATE if first == second else Form.DOUBTFUL_ORDER
    else:
        form = Form.DAY_FIRST if first else Form.MONTH_FIRST
    value = first or second
    assert value is not None
    unit = IN_UTC if value.tzinfo else WITH_TIME if ":" in text else ""
    return form, " ".join(_in_iso_form(each) for each in dict.fromkeys(moment) if each), unit


def _in_iso_form(moment: datetime) -> str:
    return moment.replace(tzinfo=None).isoformat(timespec="microseconds")
