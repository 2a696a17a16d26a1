"""``nugpr predict``: copies a table a chunk at a time, with the predictions beside it."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import polars as pl

from nugpr_numba._utils.progress import Progress
from nugpr_numba.cli.arguments import reading_options
from nugpr_numba.cli.console import counted, tell
from nugpr_numba.cli.matching import Matching, is_classifier, label_texts, load_model
from nugpr_numba.cli.paths import about, check_outputs
from nugpr_numba.cli.rows import Rows
from nugpr_numba.cli.scores import distribution_of, interval
from nugpr_numba.io.tables.body import Chunk
from nugpr_numba.io.tables.names import quoted, unused
from nugpr_numba.io.tables.numbers import CURRENCIES, PERCENT
from nugpr_numba.io.tables.spelling import Spelling
from nugpr_numba.io.tables.table import Table
from nugpr_numba.io.tables.writing import check_room, is_text_format, write_table, write_text


def run(arguments: Namespace) -> None:
    output = arguments.output
    check_outputs([output], [arguments.model, arguments.file])
    options = reading_options(arguments)
    with about(output):
        as_text = output is None or is_text_format(output)
    model = load_model(arguments.model)
    with about(arguments.file):
        table = Table(arguments.file, options)
        matching = Matching(model, table)
    names = _added_names(model, table.names)
    if output is not None:
        with about(output):
            check_room(output, table.height, len(table.names) + len(names))
    rewritten = _columns_to_rewrite(table, matching, as_text)

    def chunks() -> Iterator[pl.DataFrame]:
        with about(arguments.file), Progress(None) as progress:
            for cells, numbers in table.chunks():
                rows = matching.rows(Chunk(table.values(cells, matching.spellings), numbers))
                added = _predictions(model, rows, arguments.coverage)
                columns = [*table.values(cells, rewritten), *map(pl.Series, names.values(), added)]
                if not table.is_typed:
                    cells = cells.select(pl.all().replace("", None))
                yield cells.with_columns(columns)
                progress.step("predicting", table.chunk_count)

    if output is None:
        write_text(chunks(), sys.stdout.buffer)
    else:
        write_table(chunks(), output)
    renamed = [
        f"the table has a column {quoted(name)} already, so the new one is {quoted(given)}"
        for name, given in names.items()
        if name != given
    ]
    for note in (*table.notes, *matching.notes(), *renamed):
        tell(f"note: {note}")
    if output is not None:
        tell(f"Wrote {counted(table.height, 'row')} to {output}.")


def _added_names(model: Any, existing: list[str]) -> dict[str, str]:
    """The usual name of each new column, and the one that it gets in this table."""
    usual = ["mean", "std", "lower", "upper"]
    if is_classifier(model):
        usual = ["label", *(f"probability_{label}" for label in label_texts(model))]
    return {
        name: unused(f"predicted_{name}", existing) if name in existing else name for name in usual
    }


def _predictions(model: Any, rows: Rows, coverage: float) -> list[Any]:
    rows.check()
    with rows.named_in_errors():
        if is_classifier(model):
            probabilities = model.predict_proba(rows.X)
            labels = pl.Series(model.classes_.tolist()).gather(probabilities.argmax(axis=1))
            return [labels, *probabilities.T]
        distribution = distribution_of(model, rows)
        return [distribution.mean, distribution.std, *interval(distribution, coverage)]


def _columns_to_rewrite(table: Table, matching: Matching, as_text: bool) -> dict[str, Spelling]:
    """The columns that go out as values. The others keep their cells exactly as they were."""
    if table.is_typed:
        return {}
    spellings = {}
    for name in table.names:
        try:
            spelling = table.spelling(name)
        except ValueError:
            # A column that the model does not need may be as doubtful as it likes.
            spelling = matching.spellings.get(name, Spelling("text"))
        # The predictions have a decimal point, and one file should have one decimal mark.
        has_comma = spelling.kind == "number" and spelling.decimal == ","
        if _loses_nothing(spelling) and (has_comma or not (as_text and table.is_text)):
            spellings[name] = spelling
    return spellings


def _loses_nothing(spelling: Spelling) -> bool:
    if spelling.kind == "number":
        return spelling.unit in ("", PERCENT, *CURRENCIES) and not spelling.is_lossy
    is_number = spelling.date_style in ("compact", "serial")
    return spelling.kind == "flag" or (spelling.kind == "date" and not is_number)
