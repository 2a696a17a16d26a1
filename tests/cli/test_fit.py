"""What ``fit`` makes of a table, and what it tells the user."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import nugpr_numba
from tests.cli.conftest import fit, nugpr, refusal, wells


def test_it_says_how_it_read_each_column_and_what_it_dropped(regressor):
    out = regressor.result.out
    uses = dict(re.findall(r"^(\w+)  +(\w+)  ", out.split("\n\n")[1], re.M))
    assert uses == {
        "well": "ignored",
        "lon": "longitude",
        "lat": "latitude",
        "day": "date",
        "soil": "category",
        "share": "number",
        "nitrate": "target",
    }
    assert "dropped 1 row with an empty 'nitrate' (row 5)" in out
    assert "set aside an outlier of the target in row 11" in out
    assert "counting from 0" not in out
    assert nugpr_numba.load(regressor.model).summary().split(", in rows")[0] in out


class Stop(ValueError):
    pass


@pytest.fixture
def given(monkeypatch, tmp_path):
    """The estimator and the arguments with which the command would fit this text."""
    calls = []

    def spy(model, X, y, **keywords):
        calls.append((model, X, y, keywords))
        raise Stop("Enough.")

    monkeypatch.setattr(nugpr_numba.AutoGPRegressor, "fit", spy)
    monkeypatch.setattr(nugpr_numba.AutoGPClassifier, "fit", spy)

    def given(content, *options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        assert "Enough" in refusal("fit", tmp_path / "t.csv", "--output", tmp_path / "m", *options)
        return calls[-1]

    return given


@pytest.mark.parametrize(
    ("cells", "options", "estimator", "labels"),
    [
        ("1 2", [], "AutoGPRegressor", [1.0, 2.0]),
        ("1 2.0", ["--classify"], "AutoGPClassifier", [1, 2]),
        ("1 2+", ["--classify"], "AutoGPClassifier", ["1", "2+"]),
        ("0.5 2", ["--classify"], "AutoGPClassifier", ["0.5", "2.0"]),
        ("wet dry", [], "AutoGPClassifier", ["wet", "dry"]),
        ("TRUE false", [], "AutoGPClassifier", [True, False]),
    ],
)
def test_the_target_chooses_the_estimator(given, cells, options, estimator, labels):
    model, _, y, _ = given("x,y\n1,{}\n2,{}\n".format(*cells.split()), "--target", "y", *options)
    assert type(model).__name__ == estimator
    assert repr(y.to_list()) == repr(labels)


def test_a_table_saved_another_way_gives_the_model_the_same_rows(given):
    _, X, y, _ = given("day,x,y\n2024-01-31,1200,0.5\n2024-02-01,,0.25\n", "--target", "y")
    other = "Title\r\n\r\n;day;x ;y;\r\n0;31/01/2024;1.200,00 €;50%;\r\n1;01/02/2024;-;25%;\r\n"
    _, other_X, other_y, _ = given(other.encode("cp1252"), "--target", "y")
    assert_frame_equal(other_X, X)
    assert other_y.to_list() == y.to_list()


def test_options_give_columns_their_parts(given):
    text = "a,b,zone,e,n,years,y\n1,1,7,5,50,2,0\n2,2,8,6,51,3,1\nlost,3,7,7,52,4,5\n"
    options = "--target y --ignore a,B --categorical zone --coordinates e n --exposure years"
    model, X, _, keywords = given(text, *options.split(), "--likelihood", "negative_binomial")
    assert X.schema == {"zone": pl.String, "e": pl.Float64, "n": pl.Float64}
    assert (model.coordinates, model.likelihood) == (("e", "n"), "negative_binomial")
    assert keywords["exposure"].to_list() == [2, 3, 4]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,price\n1,2\n", "--target prise", "no column 'prise'. Did you mean 'price'?"),
        ("x,y\n1,2\n", "--target y --ignore z", "no column 'z'. It has 'x', 'y'."),
        ("x,y\n1,2\n", "--target y --ignore y", "two different parts"),
        ("x,y\n1,2\n", "--target y --ignore x", "no column to predict"),
        ("x,y\n1,\n2,NA\n", "--target y", "'y' has no values"),
        ("x,y\n1,2024-01-31\n", "--target y", "holds dates"),
        ("x,y\n1,2\n2,3\n3,lost\n", "--target y", "'lost' in row 4.* --empty lost"),
        ("x,y\n1,2\ninf,3\n", "--target y", "row 3, 'x' is infinite"),
        ("x,y\n1/2/2024,2\n", "--target y", "--dates day-first or --dates month-first"),
        ("x,y\n1,a\n2,b\n", "--target y --likelihood poisson", "holds classes"),
        ("x,y\n1,a\n2,b\n3,c\n4,d\n5,e\n6,f\n", "--target y", "too many for classes"),
        ("x,y\n1,a\n2,a\n3,a\n", "--target y", "class"),
        ("x,y\n1,\n\n2,3\n3,-1\n4,0\n", "--target y --likelihood poisson", r"[Rr]ow 5\b"),
        ("x,t,y\n1,1,2\n2,0,3\n3,1,0\n", "--target y --exposure t", r"[Rr]ow 3\b"),
        ("x,y\n1,2\n", "--target y --likelihood normal", "invalid choice"),
        ("x,y\n1,2\n", "--target y --encoding klingon", "no encoding"),
        ("x,y\n1,2\n", "--target y --sheet 2", "not a workbook"),
        ("x,y\n1,2\n", "", "required: --target"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_old_model(tmp_path, text, options, message):
    table, model = tmp_path / "t.csv", tmp_path / "model"
    table.write_text(text)
    model.write_text("old")
    assert re.search(message, refusal("fit", table, "--output", model, *options.split()))
    assert model.read_text() == "old"


def test_counts_are_predicted_in_proportion_to_their_exposure(tmp_path):
    rng = np.random.default_rng(0)
    years = rng.uniform(0.5, 2, 80).round(2)
    train = wells(80, seed=0).select("share", years=years, claims=rng.poisson(6 * years))
    test = pl.DataFrame({"share": 0.5, "years": [1.0, 3.0], "claims": [6, 17]})
    fitted = fit(tmp_path, train, test, "--target", "claims", "--exposure", "years")
    mean = nugpr("predict", fitted.model, fitted.test).table["mean"]
    assert mean[0] == pytest.approx(6, rel=0.2)
    assert mean[1] == pytest.approx(3 * mean[0])
    scored = nugpr("evaluate", fitted.model, fitted.test, "--report", tmp_path / "page.html")
    assert re.search(r"95% coverage +100.0%", scored.out), scored.err


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--transform", "log"], {"transform": "log", "bounds": "auto"}),
        (["--bounds", "-5", "none"], {"transform": "auto", "bounds": (-5, None)}),
        (["--bounds", "none"], {"bounds": None}),
        (["--keep-outliers"], {"keep_outliers": True}),
    ],
)
def test_the_options_for_a_target_of_numbers(given, options, expected):
    model = given("x,y\n1,2\n3,4\n", "--target", "y", *options)[0]
    assert model.get_params().items() >= expected.items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--transform", "log"], "log transform.* row 3 has 0"),
        (["--bounds", "0", "3"], "at most 3.* row 4 has 4"),
        (["--bounds", "0"], "takes LOW and HIGH"),
        (["--classify", "--transform", "log"], "holds classes"),
    ],
)
def test_a_target_that_does_not_fit_them_is_named_by_its_row_in_the_file(
    tmp_path, options, message
):
    (tmp_path / "t.csv").write_text("x,y\n1,2\n2,0\n3,4\n")
    output = ["--target", "y", "--output", tmp_path / "m"]
    assert re.search(message, refusal("fit", tmp_path / "t.csv", *output, *options))
