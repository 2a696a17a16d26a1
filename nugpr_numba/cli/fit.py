"""``nugpr fit``: reads a table, fits the model that suits its target, and saves it."""

import math
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import polars as pl

import nugpr_numba
from nugpr_numba.cli.arguments import reading_options
from nugpr_numba.cli.console import aligned, counted, show
from nugpr_numba.cli.matching import FINGERPRINT, SCALES, is_classifier, summary
from nugpr_numba.cli.paths import about, check_outputs
from nugpr_numba.cli.rows import Rows, for_model, some
from nugpr_numba.cli.scores import assess
from nugpr_numba.errors import OutlierWarning
from nugpr_numba.io.tables.names import find, quoted
from nugpr_numba.io.tables.spelling import Spelling
from nugpr_numba.io.tables.table import Table

_HELD_ASIDE_FRACTION, _ROWS_FOR_A_REPORT = 0.2, 10
_FEW_CLASSES = _FEW_VALUES = 5


def run(arguments: Namespace) -> None:
    check_outputs([arguments.output, arguments.report], [arguments.file])
    options = reading_options(arguments)
    with about(arguments.file):
        table = Table(arguments.file, options, in_memory=True)
        plan = _Plan(table, arguments)
        rows, notes = plan.read().with_known_target()
        rows.check()
        if arguments.report and len(rows) < _ROWS_FOR_A_REPORT:
            raise ValueError(f"A report needs {_ROWS_FOR_A_REPORT} rows, to hold some aside.")
        model = plan.fit(rows)
    model.metadata_[SCALES] = plan.scales()
    model.metadata_[FINGERPRINT] = rows.fingerprint()
    model.save(arguments.output)

    notes = [*table.notes, *notes]
    if len(outliers := getattr(model, "outliers_", [])):
        values = ", ".join(f"{each:.6g}" for each in rows.target.gather(outliers[:_FEW_VALUES]))
        values += ", ..." * (len(outliers) > _FEW_VALUES)
        notes.append(
            f"set aside an outlier of the target in {some(rows.numbers.gather(outliers))} "
            f"({values}); if true, keep it with --keep-outliers"
        )
    columns = plan.describe(model, rows)
    show(f"Read {counted(table.height, 'row')} of {arguments.file}.")
    for note in notes:
        show(f"note: {note}")
    show(f"\n{aligned(columns)}\n\n{summary(model)}\n\nSaved the model as {arguments.output}.")
    if arguments.report:
        with about(arguments.file):
            _report(arguments, plan, model, rows, notes, columns)


def _report(
    arguments: Namespace,
    plan: "_Plan",
    model: Any,
    rows: Rows,
    notes: list[str],
    columns: list[tuple[str, str, str]],
) -> None:
    """Scores on the rows of a fit would flatter it, so a second model is scored on other rows."""
    from nugpr_numba.cli.report import write_report

    spare = np.arange(len(rows))
    if is_classifier(model):  # Every class keeps a row to be learned from.
        spare = spare[~rows.target.is_first_distinct().to_numpy()]
    is_aside = np.zeros(len(rows), dtype=bool)
    shuffled = np.random.default_rng(0).permutation(spare)
    is_aside[shuffled[: int(_HELD_ASIDE_FRACTION * len(rows))]] = True
    assessment = assess(plan.fit(rows.where(~is_aside)), rows.where(is_aside))
    source = (
        f"Scored on {counted(int(is_aside.sum()), 'random row')} of {arguments.file.name}, held "
        f"aside from a second fit. The saved model learned from all {len(rows):,}."
    )
    write_report(arguments.report, model, assessment, source, notes, columns)
    show(f"\n{source}\n{aligned(assessment.scores)}\n\nWrote the report {arguments.report}.")


def _target_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the regressor's parameters that the user has set for a target of numbers."""
    settings: dict[str, Any] = {}
    if arguments.transform:
        settings["transform"] = arguments.transform
    if arguments.keep_outliers:
        settings["keep_outliers"] = True
    ends = arguments.bounds
    if ends in (["auto"], [None]):
        settings["bounds"] = ends[0]
    elif ends:
        if len(ends) != 2 or "auto" in ends:
            raise ValueError("--bounds takes LOW and HIGH, such as 0 100, or 0 none for no top.")
        settings["bounds"] = tuple(ends)
    return settings


class _Plan:
    """The part that each column of the table plays."""

    def __init__(self, table: Table, arguments: Namespace) -> None:
        self._table, self._likelihood = table, arguments.likelihood
        self._of_target = _target_settings(arguments)
        names = table.names
        self._target = find(arguments.target, names)
        self._exposure = find(arguments.exposure, names) if arguments.exposure else None
        self._coordinates = [find(name, names) for name in arguments.coordinates or ()]
        self._left_out = {find(name, names): "as asked" for name in _split(arguments.ignore, names)}
        named = [self._target, self._exposure, *self._coordinates, *self._left_out]
        for name in named:
            if name and named.count(name) > 1:
                raise ValueError(f"Column {quoted(name)} is given two different parts.")
        self._spellings = {self._target: self._target_spelling(arguments.classify)}
        self._classifies = arguments.classify or self._spellings[self._target].kind != "number"
        if self._classifies and (self._likelihood or self._exposure or self._of_target):
            raise ValueError(
                f"The target {quoted(self._target)} holds classes, and --likelihood, --exposure, "
                "--transform, --bounds and --keep-outliers are for a target of numbers."
            )
        for name in names:
            if name == self._exposure or name in self._coordinates:
                self._spellings[name] = table.spelling(name, "number")
            elif name in table.unnamed and name not in named:
                self._left_out[name] = "it has no name, like an index"
            elif name not in named:
                self._add_input(name)
        self._inputs = [name for name in self._spellings if name not in named[:2]]
        if not self._inputs:
            raise ValueError(f"It has no column to predict {quoted(self._target)} from.")

    def _target_spelling(self, classify: bool) -> Spelling:
        try:
            spelling = self._table.spelling(self._target)
        except ValueError:
            if not classify:
                raise
            return self._table.spelling(self._target, "text")
        if spelling.kind in ("date", "nested") and not classify:
            raise ValueError(
                f"The target {quoted(self._target)} must hold numbers or classes, and it holds "
                f"{'dates' if spelling.kind == 'date' else 'nested values'}."
            )
        is_plain = spelling.kind in ("number", "flag", "text")
        return spelling if is_plain else self._table.spelling(self._target, "text")

    def _add_input(self, name: str) -> None:
        spelling = self._table.spelling(name)
        if spelling.kind == "nested":
            self._left_out[name] = "it holds nested values"
        else:
            self._spellings[name] = spelling

    def read(self) -> Rows:
        values, numbers = self._table.read(self._spellings)
        y = for_model(values[self._target])
        y = _as_labels(y) if self._classifies else y
        exposure = for_model(values[self._exposure]) if self._exposure else None
        X = pl.DataFrame([for_model(values[name]) for name in self._inputs])
        return Rows(X, numbers, y, exposure)

    def fit(self, rows: Rows) -> Any:
        settings: dict[str, Any] = {"random_state": 0, "verbose": sys.stderr.isatty()}
        if categorical := [name for name in self._table.categorical if name in self._inputs]:
            settings["categorical"] = categorical
        if self._coordinates:
            settings["coordinates"] = tuple(self._coordinates)
        if self._classifies:
            model = nugpr_numba.AutoGPClassifier(**settings)
        else:
            # Real counts mostly vary more than Poisson's law allows, and this one includes it.
            default = "negative_binomial" if self._exposure else "auto"
            settings |= self._of_target
            model = nugpr_numba.AutoGPRegressor(likelihood=self._likelihood or default, **settings)
        with rows.named_in_errors(), warnings.catch_warnings():
            warnings.simplefilter("ignore", OutlierWarning)  # A note gives the file's own rows.
            return model.fit(rows.X, rows.target, **rows.keywords)

    def scales(self) -> dict[str, dict[str, Any]]:
        return {
            name: {"unit": spelling.unit, "span": list(self._table.span(name))}
            for name, spelling in self._spellings.items()
            if spelling.kind == "number" and all(map(math.isfinite, self._table.span(name)))
        }

    def describe(self, model: Any, rows: Rows) -> list[tuple[str, str, str]]:
        """A heading, and then how each column was read."""
        uses = {self._target: "target", self._exposure: "exposure", **model.columns_}
        values = {each.name: each for each in (*rows.X, rows.y, rows.exposure) if each is not None}
        lines = [("column", "read as", "holds")]
        for name in self._table.names:
            if name in self._left_out:
                lines.append((name, "ignored", self._left_out[name]))
            else:
                is_label = name == self._target and self._classifies
                parts = [*_contents(values[name], is_label), self._spellings[name].remark]
                lines.append((name, uses[name], "; ".join(filter(None, parts))))
        return lines


def _as_labels(column: pl.Series) -> pl.Series:
    filled = column.drop_nulls()
    if filled.n_unique() > max(len(filled) / 2, _FEW_CLASSES):
        raise ValueError(
            f"The target {quoted(column.name)} has {filled.n_unique():,} distinct values in "
            f"{len(filled):,} rows, such as {quoted(str(filled[0]))}: too many for classes. If "
            "they are amounts, name it with --numeric and leave out --classify."
        )
    if column.dtype.is_float():
        return column.cast(pl.Int64 if (filled % 1 == 0).all() else pl.String)
    return column


def _split(wanted: list[str], names: list[str]) -> list[str]:
    """Takes ``a,b`` as two names, unless a column is called that."""
    return [part for each in wanted for part in ([each] if each in names else each.split(","))]


def _contents(column: pl.Series, is_label: bool) -> list[str]:
    filled = column.drop_nulls()
    if filled.is_empty():
        return ["nothing"]
    if is_label or column.dtype in (pl.String, pl.Boolean):
        contents = counted(filled.n_unique(), "distinct value")
    else:
        ends = filled.sort().gather([0, -1])
        pattern = ".7g" if column.dtype.is_numeric() else "%Y-%m-%d"
        contents = " to ".join(format(end, pattern) for end in ends)
    return [contents, f"{column.null_count():,} empty" if column.has_nulls() else ""]
