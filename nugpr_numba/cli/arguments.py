"""The commands and their options."""

import argparse
import math
from pathlib import Path
from typing import Any, NoReturn

from nugpr_numba import __version__
from nugpr_numba.io.tables.options import DATE_ORDERS, Options

LIKELIHOODS = ("auto", "gaussian", "student", "poisson", "negative_binomial")
TRANSFORMS = ("auto", "none", "log", "sqrt", "logit")
_FILE = "a CSV or TSV file (gzipped or not), a Parquet file or an xlsx workbook"
_EXAMPLE = """example:
  nugpr example coast.csv new.csv
  nugpr fit coast.csv --target height --output coast.nugpr --report coast.html
  nugpr predict coast.nugpr new.csv --output predictions.xlsx
  nugpr evaluate coast.nugpr new.csv"""
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {' '.join(message.split())} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="nugpr",
        description="Predictions with error bars, from a table in a file.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options, summary in (
        ("fit", _add_fit, "Learn one column of a table from the others, and save the model."),
        ("predict", _add_predict, "Add predictions and their error bars to a table."),
        ("evaluate", _add_evaluate, "Score a model on rows whose target is known."),
        ("example", _add_example, "Write a small real table to try the other commands on."),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        add_options(command)
        if name != "example":
            _add_reading(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return top


def reading_options(arguments: argparse.Namespace) -> Options:
    return Options(
        sheet=arguments.sheet,
        delimiter=arguments.delimiter,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        dates=arguments.dates,
        header_row=arguments.header_row,
        skip_rows=tuple(arguments.skip_rows),
        empty=tuple(arguments.empty),
        categorical=tuple(getattr(arguments, "categorical", ())),
        numeric=tuple(arguments.numeric),
        on_command_line=True,
    )


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help=_FILE)
    add("--target", required=True, metavar="COLUMN", help="the column to predict")
    add("--output", required=True, type=Path, metavar="MODEL", help="where the model is saved")
    add("--ignore", metavar="COLUMN", help="columns to leave out", **_MANY)
    add("--classify", action="store_true", help="take a target of numbers as classes")
    add("--likelihood", choices=LIKELIHOODS, metavar="L", help="one of %(choices)s")
    add("--transform", choices=TRANSFORMS, metavar="T", help="one of %(choices)s")
    add(
        "--bounds",
        nargs="+",
        type=_end,
        metavar=("LOW", "HIGH"),
        help="what no prediction leaves, with none for an open end; or just auto or none",
    )
    add("--keep-outliers", action="store_true", help="learn from outliers of the target too")
    add("--exposure", metavar="COLUMN", help="the time or area over which counts were taken")
    add("--categorical", metavar="COLUMN", help="columns whose numbers are only names", **_MANY)
    add(
        "--coordinates",
        nargs=2,
        metavar=("LON", "LAT"),
        help="longitude and latitude in degrees, if their names are unusual",
    )
    add(
        "--report",
        type=Path,
        metavar="PAGE.html",
        help="write a page of figures and plots; its scores take a second fit",
    )


def _add_predict(command: argparse.ArgumentParser) -> None:
    _add_model_and_file(command)
    command.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=".csv, .tsv, either with .gz, .parquet or .xlsx (default: CSV on standard output)",
    )


def _add_evaluate(command: argparse.ArgumentParser) -> None:
    _add_model_and_file(command)
    add = command.add_argument
    add("--target", metavar="COLUMN", help="the true values, if named otherwise than at the fit")
    add("--report", type=Path, metavar="PAGE.html", help="write a page of figures and plots")


def _add_example(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help="where the table goes, such as coast.csv")
    add("second", type=Path, nargs="?", metavar="FILE", help="a second table, of other places")


def _add_model_and_file(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a model saved by nugpr fit")
    add("file", type=Path, metavar="FILE", help=_FILE)
    add(
        "--coverage",
        type=_fraction,
        default=0.95,
        metavar="SHARE",
        help="the probability of the interval (default: %(default)s)",
    )


def _add_reading(command: argparse.ArgumentParser) -> None:
    about = "Each is found from the file. An error says when one is needed."
    add = command.add_argument_group("how FILE is read", about).add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or by position from 1")
    add("--delimiter", metavar="D", help="one character, or tab, or space")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', as meant in 1,234")
    add("--dates", choices=DATE_ORDERS, help="as meant in 01/02/2024")
    add("--header-row", type=int, metavar="N", help="the row of names, from 1; 0 for none")
    add("--skip-rows", type=int, metavar="N", help="rows to leave out", **_MANY)
    add("--empty", metavar="TEXT", help="more texts for an empty cell, such as -9999", **_MANY)
    add("--numeric", metavar="COLUMN", help="columns where all but a number is empty", **_MANY)


def _end(text: str) -> float | str | None:
    try:
        return (
            {"none": None, "auto": "auto"}[text.lower()]
            if text.lower() in ("none", "auto")
            else float(text)
        )
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none; got {text!r}") from None


def _fraction(text: str) -> float:
    try:
        fraction = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        fraction = math.nan
    if not 0 < fraction < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.9; got {text!r}")
    return fraction
