"""A released ``nugpr`` command line keeps working. Lines may be added here, and none changed."""

import configparser
import io
import runpy
import shutil
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import pandas as pd
import pytest

import nugpr_numba
from tests.models import records
from tests.tolerances import assert_close

SAMPLES = records.FOLDER / "0.2.0"

READING = [
    "--sheet 2 --delimiter tab --encoding cp1251 --decimal , --dates day-first --header-row 2",
    "--decimal . --dates month-first --skip-rows 3 4 --skip-rows 5 --empty -9999 x --numeric a b",
]
LIKELIHOODS = ["auto", "gaussian", "student", "poisson", "negative_binomial"]
FIT = "fit absent.csv --target y --output out.nugpr"
PREDICT = "predict model.nugpr absent.csv"
EVALUATE = "evaluate model.nugpr absent.csv"
LINES = [
    f"{FIT} --ignore a b --ignore c --classify --categorical d e --report page.html",
    f"{FIT} --exposure hours --coordinates east north",
    *(f"{FIT} --likelihood {name}" for name in LIKELIHOODS),
    f"{PREDICT} --output out.csv --coverage 0.9",
    f"{EVALUATE} --target sales --coverage 90% --report page.html",
    *(f"{command} {flags}" for command in (FIT, PREDICT, EVALUATE) for flags in READING),
    "example absent/first.csv",
    "example absent/first.csv second.csv",
]


@pytest.fixture
def nugpr(monkeypatch, tmp_path):
    """Runs a line as ``python -m nugpr_numba.cli`` does, in this process, and gives its status."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "command-values.nugpr", "model.nugpr")
    shutil.copy(SAMPLES / "new-shops.csv", "new.csv")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["nugpr", *line.split()])
        monkeypatch.delitem(sys.modules, "nugpr_numba.cli.__main__", raising=False)
        with pytest.raises(SystemExit) as ending:
            runpy.run_module("nugpr_numba.cli", run_name="__main__")
        return ending.value.code

    return run


@pytest.mark.parametrize("line", LINES)
def test_a_released_line_still_gets_as_far_as_its_file(line, nugpr, capsys):
    # A line that is not understood ends with status 2, before any file is looked for.
    assert nugpr(line) == 1
    assert "absent" in capsys.readouterr().err


@pytest.mark.parametrize("line", [FIT, PREDICT, EVALUATE, "example absent/first.csv"])
def test_traceback_still_lets_the_error_through(line, nugpr):
    with pytest.raises((OSError, ValueError), match="absent"):
        nugpr(f"{line} --traceback")


def test_the_script_is_still_declared_and_tells_its_version(monkeypatch, capsys):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    lines = setup["options.entry_points"]["console_scripts"].replace(" ", "").split()
    scripts = dict(line.split("=") for line in lines)
    main = EntryPoint("nugpr", scripts["nugpr"], "console_scripts").load()
    monkeypatch.setattr(sys, "argv", ["nugpr", "--version"])
    with pytest.raises(SystemExit):
        main()
    assert capsys.readouterr().out.strip() == nugpr_numba.__version__


@pytest.mark.parametrize("name", ["command-values", "command-classes"])
def test_a_released_model_still_predicts_the_same_table(name, nugpr, capsys):
    shutil.copy(SAMPLES / f"{name}.nugpr", "model.nugpr")
    assert nugpr("predict model.nugpr new.csv") == 0
    today = pd.read_csv(io.StringIO(capsys.readouterr().out))
    released = pd.read_csv(SAMPLES / f"{name}.csv")
    assert list(today)[: released.shape[1]] == list(released)
    copied = list(pd.read_csv("new.csv"))
    for column in released:
        if column in copied or column == "label":
            assert today[column].equals(released[column])
        else:
            assert_close(today[column], released[column], 1e-8)


def test_a_released_model_is_still_scored(nugpr, capsys):
    assert nugpr("evaluate model.nugpr new.csv") == 0
    lines = capsys.readouterr().out.splitlines()
    printed = next(line.split()[1] for line in lines if line.startswith("RMSE"))
    released = pd.read_csv(SAMPLES / "command-values.csv")
    error = ((released["mean"] - released["sales"]) ** 2).mean() ** 0.5
    assert float(printed) == float(f"{error:.4g}")
