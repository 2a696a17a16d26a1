"""A table is found whatever surrounds it, and however its text was saved."""

import gzip
from datetime import date

import pytest

from nugpr_numba.io.tables import limits

HEAD = "site,day,depth,count\n"
BODY = "north,2021-01-15,1.25,3\nZürich,2021-02-03,-2.5,4\nsouth,2021-11-28,10.75,12\n"
PLAIN = HEAD + BODY
EXPECTED = {
    "site": ["north", "Zürich", "south"],
    "day": [date(2021, 1, 15), date(2021, 2, 3), date(2021, 11, 28)],
    "depth": [1.25, -2.5, 10.75],
    "count": [3, 4, 12],
}
SAVED = {
    "plain": PLAIN,
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "one space": PLAIN.replace(",", " "),
    "runs of spaces": "  " + PLAIN.replace(",", "   ").replace("\n", "\n "),
    "spaces and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "a space after each comma": PLAIN.replace(",", ", "),
    "all in quotes": '"' + PLAIN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows-1252": PLAIN.encode("cp1252"),
    "separate accents": PLAIN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "title": "Survey of wells, 2021\n\n" + PLAIN,
    "padded title": "Survey,,,\n,,,\n" + PLAIN,
    "details": "Operator,Kim\nSamples,3\n" + PLAIN,
    "comments": "# Exported today, by a logger\n" * 500 + PLAIN + "# end\n",
    "commented header": "# " + PLAIN.replace(",", " "),
    "declared delimiter": "sep=;\n" + PLAIN.replace(",", ";"),
    "group names": "Where,,Values,Values\n" + PLAIN,
    "units": HEAD + ",,m,-\n" + BODY,
    "units in every column": HEAD + "name,yyyy-mm-dd,[m],pieces\n" + BODY,
    "total": PLAIN + "Total,,9.5,19\n",
    "total and footnote": PLAIN + "\nSum:,,9.5,19\nMean,,3.2,6.3\n\nSource: the county\n",
    "subtotal": PLAIN.replace("south", "Subtotal,,-1.25,7\nsouth"),
    "mean set apart": PLAIN + "\nAverage,,3.2,6.3\n",
    "title above spaces": "The wells of the county\n" + PLAIN.replace(",", " "),
    "trailing tab below the header only": (HEAD + BODY.replace("\n", ",\n")).replace(",", "\t"),
    "empty rows": HEAD + "\n" + BODY.replace("\n", "\n,,,\n  \n"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "trailing separator below the header only": HEAD + BODY.replace("\n", ",\n"),
    "padded names": PLAIN.replace("depth", " depth\xa0"),
    "repeated header": PLAIN.replace("south", HEAD + "south"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_saved_another_way_reads_the_same(read, name):
    assert read(SAVED[name]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("town name\nNew York\nSan Jose\n", {"town name": ["New York", "San Jose"]}),
        ("a,tags\n1,x;y\n2,z;w\n", {"a": [1, 2], "tags": ["x;y", "z;w"]}),
        ("Depth, m;Heat, C\n1,5;2,5\n", {"Depth, m": [1.5], "Heat, C": [2.5]}),
        ("tree cover  site\n1.5  Red Hill\n", {"tree cover": [1.5], "site": ["Red Hill"]}),
        ("Site:,North\nRun:,4\nx,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        ("Site,North\n\nx,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        ("a,b\nred,big\nblue,small\n", {"a": ["red", "blue"], "b": ["big", "small"]}),
        ("400,410,fat\n.1,.2,7\n.3,.4,8\n", {"400": [0.1, 0.3], "410": [0.2, 0.4], "fat": [7, 8]}),
        ("id,2019,2020\na,5,6\nb,7,8\n", {"id": ["a", "b"], "2019": [5, 7], "2020": [6, 8]}),
        (",x\n0,5\n1,6\n", {"column_1": [0, 1], "x": [5, 6]}),
        ('"x" "y"\n"a" 5 1\n"b" 6 2\n', {"column_1": ["a", "b"], "x": [5, 6], "y": [1, 2]}),
        ("#,x\n1,5\n2,6\n", {"#": [1, 2], "x": [5, 6]}),
        ("x,x,x_2\n1,2,3\n", {"x": [1], "x_3": [2], "x_2": [3]}),
        ('x,note\n1,"two\nlines"\n2,5" pipe\n', {"x": [1, 2], "note": ["two\nlines", '5" pipe']}),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", {"x": [1, 4, 6], "y": [2, 5, 7], "z": [3, None, 8]}),
        ("x,y\nNA,NA\n1,2\n", {"x": [None, 1], "y": [None, 2]}),
        ("grade,x\nPoor,1\nAverage,2\n", {"grade": ["Poor", "Average"], "x": [1, 2]}),
        ("By,Kim\n\nm,s\n1,2\n", {"m": [1], "s": [2]}),
        ("id,x\na,1\nb,\n", {"id": ["a", "b"], "x": [1, None]}),
        ("sex,n\nTotal,3\nmen,1\nTotal,5\n", {"sex": ["Total", "men", "Total"], "n": [3, 1, 5]}),
    ],
)
def test_a_table_that_resembles_another_layout_is_not_taken_for_it(read, text, expected):
    assert read(text) == expected


def test_a_total_with_no_label_is_known_by_its_values(read):
    text = "x,y\n1,2\n2,3\n3,5\n4,7\n5,1\n"
    assert read(text + ",18\n")["y"] == [2, 3, 5, 7, 1]
    assert read(text + "15,18\n")["y"] == [2, 3, 5, 7, 1]
    assert read(text + "6,18\n")["y"] == [2, 3, 5, 7, 1, 18]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("1,5\n2,7\n", "no header.*header_row=0", {"header_row": 0}, [[1, 2], [5, 7]]),
        ("Wells, May\nx,y\n1,2\n3,4\n", "header_row=2", {"header_row": 2}, [[1, 3], [2, 4]]),
        ("x,y\nrods,bales\n1,2\n3,4\n", "skip_rows=", {"skip_rows": [2]}, [[1, 3], [2, 4]]),
        ("1,5\n2,7\n", "header_row=1", {"header_row": 1}, [[2], [7]]),
        (
            "x,y\n1,2\n3,4,5\n6,7\n",
            r"Row 3 .*skip_rows=\[3\]",
            {"skip_rows": [3]},
            [[1, 6], [2, 7]],
        ),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", "Row 3 has 2", {"skip_rows": [3, 4]}, [[1], [2], [3]]),
        (b"x\n" + "Москва".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, [["Москва"]]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert list(read(content, **options).values()) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows"),
        ("when x\n2024-01-01 10:00 1\n2024-01-02 11:00 2\n", "Row 2 has 3 cells"),
        ('x,y\n1,a\n2,"b\n3,c\n4,d\n', "quotation mark in row 3"),
        ('x,y\n1,a\n2,"b\n3,c\n4,"d"\n', "quotation mark in row 3"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged or cut short"),
        (bytes(range(256)) * 4, "not a CSV"),
        (b"PK\x03\x04 and no more", "not an xlsx workbook"),
        (b"PAR1\x15\x04 and no more", "Parquet file is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old xls"),
        (PLAIN.encode() + b"\xe9,2021-01-01,1,1\n", "not UTF-8"),
        (("1," * limits.MAX_COLUMNS + "1\n") * 2, "limit is 20,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused_at_its_start(read):
    # The end is damaged, so a reader that got that far would give another message.
    content = gzip.compress(b"1,2\n" * 2**18) * 1000 + b"\x1f\x8b damaged"
    with pytest.raises(ValueError, match="200 times its own size"):
        read(content)
