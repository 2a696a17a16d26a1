"""The command that judges a change: its ratios, its cache and its failures."""

import re
import shutil

import pandas as pd
import pytest

from profiling.suites import summary
from profiling.suites.__main__ import main
from profiling.suites.cases import Case
from profiling.suites.checkout import HERE, Checkout


def test_ratios_are_geometric_means_and_name_the_worst_table():
    ours = pd.DataFrame({"error": [1.0, 8.0], "seconds": [1.0, 1.0]}, ["a", "b"])
    theirs = pd.DataFrame({"error": [2.0, 1.0], "seconds": [1.0, 4.0]}, ["a", "b"])
    assert summary.against_checkout(ours, theirs) == (
        "seconds 0.500, error 2.0000, wins 1 of 2, worst b 8.000, a 0.500"
    )


def test_a_checkout_ties_with_itself_and_an_ablation_does_not(tmp_path, capsys):
    arguments = ["--only", "ishigami/10/0", "--cache", str(tmp_path), "--against", str(HERE)]
    assert main([*arguments, "--ablate", "prior_rows_a_column=1"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"this over the other: .* error 1\.0000", out)
    assert float(re.search(r"prior_rows_a_column.* error ([\d.]+)", out)[1]) != 1


def test_a_result_is_cached_until_the_package_changes(tmp_path, monkeypatch):
    folder, case = tmp_path / "checkout", Case("simulators", "ishigami/10/0", "engine")
    (folder / "nugpr_numba").mkdir(parents=True)
    source = shutil.copy(HERE / "nugpr_numba" / "errors.py", folder / "nugpr_numba" / "__init__.py")
    answers = iter([{"failure": "no"}, {"error": 1.0}, {"error": 2.0}])
    monkeypatch.setattr(Checkout, "_run", lambda *_: next(answers))

    def result():
        return Checkout(folder, tmp_path, tmp_path / "cache").result(case)

    assert [result(), result(), result()] == [{"failure": "no"}, {"error": 1.0}, {"error": 1.0}]
    source.write_text("")
    assert result() == {"error": 2.0}


def test_the_tables_need_their_folder(capsys):
    with pytest.raises(SystemExit):
        main(["--suites", "large"])
    assert "--data" in capsys.readouterr().err
