"""Workbooks and Parquet files are read, and every format is written, without loss or harm."""

import csv
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from nugpr_numba import read_table
from nugpr_numba.io.tables import limits
from nugpr_numba.io.tables.writing import check_room, write_table

FRAME = pl.DataFrame(
    {
        "site": ["Zürich", 'a "b", c', None],
        "depth": [1.125, -2.375, 5.0],
        "tiny": [1e-300, None, 0.1],
        "count": [1, None, -3],
        "dry": [True, False, None],
        "day": [date(2024, 1, 2), None, date(1850, 3, 4)],
        "when": [datetime(2024, 1, 2, 3, 4, 5), datetime(2024, 1, 3), None],
    }
)
FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=A1", " =A1", "{=A1}", "<r><t>x</t></r>"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["csv", "TSV", "csv.gz", "tsv.gz", "parquet", "xlsx"])
def test_a_table_written_in_chunks_reads_back(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(limits, "chunk_rows", lambda columns: 2)
    path = tmp_path / f"table [1].{suffix}"
    write_table([FRAME[:1], FRAME[1:]], path)
    # A tab leaves it open whether 1.125 beside 5 has decimals, but our 5.0 shows that it does.
    assert_frame_equal(read_table(path), FRAME, check_exact=True)


def test_a_sheet_may_have_a_title_a_margin_a_total_and_cells_of_mixed_types(tmp_path):
    rows = [["Wells"], [], ["x", "day", "at"], [1.125, date(2024, 1, 2), time(8, 30)]]
    rows += [["2,5", "31/01/2024", timedelta(hours=30)], ["#DIV/0!", "n/a", "-"], ["Total", 3]]
    path = workbook(tmp_path / "t.xlsx", data=[[], *([None, *row] for row in rows)])
    assert read_table(path).to_dict(as_series=False) == {
        "x": [1.125, 2.5, None],
        "day": [date(2024, 1, 2), date(2024, 1, 31), None],
        "at": [8.5, 30, None],
    }


def test_an_error_names_the_row_that_the_spreadsheet_shows(tmp_path):
    path = workbook(tmp_path / "t.xlsx", data=[[], [], ["x", "y"], [1, 2], [3, 4], [5, "lost"]])
    with pytest.raises(ValueError, match="'lost' in row 6"):
        read_table(path)


def test_the_only_table_is_found_and_a_second_needs_a_choice(tmp_path):
    first, second = [["x", "y"], [1, 2]], [["x", "y"], [3, 4]]
    path = workbook(tmp_path / "t.xlsx", Blank=[], Notes=[["Read me"], ["by", "Kim"]], Data=first)
    assert read_table(path).row(0) == (1, 2)
    workbook(path, Spring=first, Autumn=second)
    with pytest.raises(ValueError, match=r"'Spring', 'Autumn'.*sheet='Spring'"):
        read_table(path)
    assert read_table(path, sheet="autumn").row(0) == read_table(path, sheet=2).row(0) == (3, 4)
    with pytest.raises(ValueError, match="Did you mean 'Autumn'"):
        read_table(path, sheet="Autum")


def test_a_workbook_past_the_limits_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    path = workbook(tmp_path / "t.xlsx", data=[["x", "y"], [1, 2]])
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"].number_format = "0.0"
    book.save(path)
    assert read_table(path).row(0) == (1, 2)
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="1,048,576 rows and 16,384 columns"):
        read_table(path)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more"):
        read_table(path)


def test_parquet_keeps_its_types_and_its_text_is_read_like_any_other(tmp_path):
    kept = pl.DataFrame(
        {
            "small": pl.Series([0.1, 2], dtype=pl.Float32),
            "id": [2**62 + 1, 1],
            "level": pl.Series(["1", "2"], dtype=pl.Categorical),
            "when": pl.Series([datetime(2024, 1, 2, tzinfo=UTC)] * 2).dt.convert_time_zone("CET"),
            "list": [[1], [2, 3]],
        }
    )
    others = {"price": [Decimal("1.125"), None], "took": [timedelta(minutes=90), None]}
    others["text"] = ["1,5", "n/a"]
    kept.hstack(pl.DataFrame(others)).write_parquet(tmp_path / "t.parquet")
    frame = read_table(tmp_path / "t.parquet")
    assert_frame_equal(frame[kept.columns], kept)
    assert frame[list(others)].rows() == [(1.125, 1.5, 1.5), (None, None, None)]
    write_table([kept], tmp_path / "t.csv")
    first = (tmp_path / "t.csv").read_text().splitlines()[1]
    assert first == f"0.1,{2**62 + 1},1,2024-01-02 01:00:00+01:00,[1]"


def test_no_csv_cell_is_a_formula_and_negative_numbers_stay_numbers(tmp_path):
    safe = ["-3.5", "+4", "-1e-3", "-$1,200", "-5%", "-", "a=b"]
    write_table([pl.DataFrame({"=name": FORMULAS[:6] + safe, "y": -1.5})], tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        texts, numbers = zip(*csv.reader(file), strict=True)
    assert list(texts) == ["'" + text for text in ["=name", *FORMULAS[:6]]] + safe
    assert set(numbers[1:]) == {"-1.5"}


def test_text_stays_text_in_a_workbook(tmp_path):
    texts = [*FORMULAS, "https://example.org", "007"]
    frame = pl.DataFrame({"=name": texts, "y": -1.5, "id": 2**62 + 1})
    write_table([frame], tmp_path / "t.xlsx")
    names, numbers, ids = openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns
    assert [cell.value for cell in names] == ["=name", *texts]
    assert {(cell.data_type, cell.hyperlink) for cell in names} == {("s", None)}
    assert (numbers[1].value, ids[1].value) == (-1.5, str(2**62 + 1))


def test_what_a_sheet_cannot_hold_is_refused_and_not_cut(tmp_path):
    check_room(tmp_path / "t.csv", 2**20, 2)
    with pytest.raises(ValueError, match="1,048,575 rows"):
        check_room(tmp_path / "t.xlsx", 2**20, 2)
    with pytest.raises(ValueError, match="32,767 characters"):
        write_table([pl.DataFrame({"x": ["a" * 40_000]})], tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "xlsx"])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    def chunks():
        yield FRAME
        raise KeyboardInterrupt

    path = tmp_path / f"t.{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(chunks(), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match=r'pip install "nugpr_numba\[cli\]"'):
        read_table("t.csv")


def test_a_long_cell_is_read_and_the_parsers_limit_is_left_as_it_was(read):
    before = csv.field_size_limit()
    outline = "a" * before + "\n" + "b" * before
    assert read(f'id,outline\n1,"{outline}"\n2,c\n')["outline"] == [outline, "c"]
    assert csv.field_size_limit() == before
