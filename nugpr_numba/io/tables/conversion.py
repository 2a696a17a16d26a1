"""Turns the cells of a column into values, once its spelling is known."""

from collections.abc import Sequence
from datetime import datetime

import polars as pl

from nugpr_numba.io.tables.cells import (
    DASHES,
    DATE_FORMS,
    IN_UTC,
    MOMENT_FORMAT,
    Form,
    describe,
    number,
)
from nugpr_numba.io.tables.numbers import ANGLE
from nugpr_numba.io.tables.spelling import Spelling
from nugpr_numba.io.tables.tally import compact_dates

_SPREADSHEET_DAY_ZERO = datetime(1899, 12, 30)


def convert(cells: pl.Series, spelling: Spelling, empty: Sequence[str] = ()) -> pl.Series:
    if spelling.kind == "nested" or (not empty and _is_stored_as(cells.dtype, spelling)):
        return cells
    described = describe(cells, empty)
    text = pl.col("text")
    if spelling.kind == "number":
        value = number(spelling.decimal).cast(pl.Int64 if spelling.is_whole else pl.Float64)
        if spelling.unit == ANGLE:
            value = pl.when(pl.col("unit").is_in(["S", "W"])).then(-value).otherwise(value)
    elif spelling.kind == "date":
        value = _moments(described, spelling)
    elif spelling.kind == "flag":
        value = pl.when(pl.col("form") == Form.FLAG).then(pl.col("core") == "1")
    else:
        value = text if spelling.keeps_dashes else pl.when(~text.is_in(DASHES)).then(text)
    return described.select(value.alias(cells.name)).to_series()


def _is_stored_as(dtype: pl.DataType, spelling: Spelling) -> bool:
    if spelling.kind == "number":
        return dtype.is_integer() or dtype.is_float()
    stored = {"date": (pl.Date, pl.Datetime), "flag": (pl.Boolean,)}
    return dtype in stored.get(spelling.kind, (pl.Categorical, pl.Enum))


def _moments(described: pl.DataFrame, spelling: Spelling) -> pl.Expr:
    form, core = pl.col("form"), pl.col("core")
    if spelling.date_style == "compact":
        return pl.lit(compact_dates(described.select(number(".")).to_series()))
    if spelling.date_style == "serial":
        seconds = (number(spelling.decimal) * 86_400).round().cast(pl.Int64)
        moment = pl.lit(_SPREADSHEET_DAY_ZERO) + pl.duration(seconds=seconds)
    else:
        core = core.str.split(" ").list.get(-1 if spelling.date_style == "month-first" else 0)
        dated = pl.when(form.is_in(list(DATE_FORMS))).then(core)
        moment = dated.str.to_datetime(MOMENT_FORMAT, time_unit="us")
    if spelling.unit == IN_UTC:
        return moment.dt.replace_time_zone("UTC")
    return moment if spelling.unit else moment.dt.date()
