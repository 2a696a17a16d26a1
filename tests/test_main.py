import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nugpr_numba
from nugpr_numba import NuGPR
from nugpr_numba import __main__ as command

RNG = np.random.default_rng(0)
X = RNG.uniform(-3, 3, (120, 2))
Y = np.sin(X[:, 0]) + 0.1 * RNG.standard_normal(120)
IS_TEST = np.arange(120) % 4 == 0


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_on(capsys, *options, **arrays):
    np.savez("data.npz", **arrays)
    assert command.main(["data.npz", *options]) == 0
    return dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())


def assert_one_line(capsys, arguments, cause):
    assert command.main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: {arguments[-1]}: ")
    assert re.search(cause, line)


def test_with_no_file_it_fits_the_1d_set_and_saves_the_picture(capsys):
    assert command.main([]) == 0
    report = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert 0.12 < float(report["noise"].split()[0]) < 0.22
    assert float(report["RMSE"]) < 0.43
    assert 92 < float(report["coverage"].split("%")[0]) < 99
    assert Path("prediction.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("paper", [False, True])
def test_it_scores_the_marked_rows_of_a_file(capsys, paper):
    clusters = np.where(X[:, 0] < 0, "west", "east")
    options = ["--paper"] if paper else []
    report = run_on(capsys, *options, X=X, y=Y, is_test=IS_TEST, clusters=clusters)
    model = NuGPR.paper() if paper else NuGPR()
    model.fit(X[~IS_TEST], Y[~IS_TEST], clusters=clusters[~IS_TEST])
    rmse = np.sqrt(np.mean((model.predict(X[IS_TEST]) - Y[IS_TEST]) ** 2))
    assert report["rows"] == "90 to fit, 30 to test"
    assert report["kernel"] == str(model.kernel_)
    assert float(report["RMSE"]) == pytest.approx(rmse, rel=1e-3)


@pytest.mark.parametrize("y", [Y[:, None], np.column_stack([Y, -Y])])
def test_without_marks_a_fifth_is_held_out(capsys, y):
    report = run_on(capsys, X=X[:, 0], y=y)
    assert report["rows"] == "96 to fit, 24 to test"
    assert float(report["RMSE"]) < 0.15


def test_without_matplotlib_it_says_so(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "needs matplotlib" in run_on(capsys, X=X, y=Y)["picture"]
    assert not Path("prediction.png").exists()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({}, "no array named X; it holds nothing"),
        ({"X": X, "Y": Y}, "no array named y; it holds X, Y"),
        ({"X": X, "y": Y[1:]}, r"y has shape \(119,\), but X has 120 rows"),
        ({"X": X[:, :, None], "y": Y}, "X must be 1-D or 2-D"),
        ({"X": X[:0], "y": Y[:0]}, "not empty"),
        ({"X": X, "y": 1.0}, "y must be 1-D or 2-D"),
        ({"X": X[:1], "y": Y[:1]}, "has one row"),
        ({"X": X.astype(str), "y": Y}, "X must hold real numbers"),
        ({"X": X, "y": Y * 1j}, "y must hold real numbers"),
        ({"X": X.astype(object), "y": Y}, "cannot be read: Object arrays"),
        ({"X": X, "y": np.where(IS_TEST, np.nan, Y), "is_test": IS_TEST}, "y holds NaN.* row 0"),
        ({"X": X, "y": Y, "is_test": np.arange(120)}, "one true or false for each row"),
        ({"X": X, "y": Y, "is_test": np.ones(120, bool)}, "true for some rows"),
        ({"X": X, "y": Y, "is_test": np.zeros(120, bool)}, "true for some rows"),
        ({"X": X, "y": Y, "clusters": 3}, "clusters has shape"),
        ({"X": X, "y": Y, "clusters": np.zeros((120, 2))}, "clusters"),
    ],
)
def test_bad_arrays_get_one_line(capsys, arrays, cause):
    np.savez("bad.npz", **arrays)
    assert_one_line(capsys, ["bad.npz"], cause)


def damaged(path, change):
    np.savez_compressed(path, X=X, y=Y)
    path.write_bytes(change(path.read_bytes()))


def zip_of_text(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("X", "1, 2")
        archive.writestr("y", "3")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (Path.mkdir, "cannot be read"),
        (Path.touch, "not an .npz archive"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not an .npz archive"),
        (lambda path: damaged(path, lambda whole: whole[:500]), "cut short"),
        (lambda path: damaged(path, lambda b: b[:80] + bytes(40) + b[120:]), "cannot be read"),
        (zip_of_text, "X must hold real numbers"),
    ],
)
def test_bad_files_get_one_line(capsys, make, cause):
    make(Path("bad.npz"))
    assert_one_line(capsys, ["bad.npz"], cause)


@pytest.mark.parametrize(("path", "cause"), [("no/a.png", "No such file"), ("a.xyz", "xyz")])
def test_a_picture_that_cannot_be_saved_gets_one_line(capsys, path, cause):
    np.savez("data.npz", X=X, y=Y)
    assert_one_line(capsys, ["data.npz", "--plot", path], cause)


def test_a_failure_reaches_the_shell(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "nugpr_numba", str(tmp_path / "absent.npz")],
        cwd=Path(nugpr_numba.__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
