import json
import re

import numpy as np
import pytest
from scipy.stats import norm

from profiling import benchmark
from profiling.harness import problems, report
from profiling.harness.cases import Case, Check
from profiling.harness.runs import Problem, Run
from profiling.harness.worker import Job, measure, score
from profiling.paper import __main__ as paper
from profiling.paper.figures import Comparison


def write_table(path, rows, columns, **more):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (rows, columns))
    y = 50 + 10 * np.sin(2 * X[:, 0]) + rng.standard_normal(rows)
    np.savez(path, X=X, y=y, is_test=np.arange(rows) % 2 == 0, **more)


def read_runs(folder):
    return json.loads((folder / "results.json").read_text())["runs"]


def test_the_benchmark_measures_us_beside_scikit_learn(tmp_path):
    write_table(tmp_path / "kin40k.npz", 300, 2)
    arguments = ["--only", "small", "--data", str(tmp_path), "--out", str(tmp_path)]
    assert benchmark.main(arguments) == 0
    runs = read_runs(tmp_path)
    ours, peer = runs["kin40k/2000: NuGPR()"], runs["kin40k/2000: scikit-learn"]
    for result in (ours, peer):
        # The noise is a seventh of the spread of y.
        assert result["rmse"] == pytest.approx(1 / 7, rel=0.25)
        assert result["coverage"] > 0.85
    assert ("RBF" in peer["kernel"]) == (ours["family"] == "rbf")
    ratio = report.number(peer["seconds"] / ours["seconds"])
    assert f"| {ratio} | at least 10 |" in (tmp_path / "benchmark.md").read_text()
    for name in ("benchmark.png", "benchmark-error-time.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")

    assert benchmark.main([*arguments, "--resume"]) == 0
    assert read_runs(tmp_path) == runs


def test_missing_data_fails_each_run_and_says_why(tmp_path):
    assert benchmark.main(["--only", "pol", "--peers", "--out", str(tmp_path)]) == 1
    assert list(read_runs(tmp_path)) == ["pol: NuGPR()", "pol: NuGPR.quick()"]
    assert "needs --data, a folder that holds pol.npz" in (tmp_path / "benchmark.md").read_text()


def test_the_papers_experiments_say_when_they_are_cut_short(tmp_path):
    arguments = ["--quick", "--only", "1d", "--sizes", "200", "--peers", "--out", str(tmp_path)]
    ours, peer = Comparison("1d/200", 2, peer_epochs=1).runs
    earlier = {peer.key: {"status": "finished", "fit_seconds": 7.0}}
    (tmp_path / "results.json").write_text(json.dumps({"runs": earlier}))
    assert paper.main([*arguments, "--peer-epochs", "1"]) == 0
    result, text = read_runs(tmp_path)[ours.key], (tmp_path / "paper.md").read_text()
    assert 1 <= result["cg_mean"] <= result["cg_most"]
    assert "quick: 2 epochs" in text and "GPyTorch is timed over fewer" in text
    assert re.search(r"\| 1d/200 \| 2 / 1 \| [\d.]+ / 7 \|", text)  # Each side has its own epochs.
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {"paper-comparison.png", "paper-cg.png", "paper-band.png"}


def test_a_run_that_is_only_timed_has_no_scores():
    settings = {"family": "rbf", "predicts": False}
    result = measure(Job("sklearn", settings, problems.build("1d/100", None, None)))
    assert result["fit_seconds"] > 0 and "rmse" not in result


def test_scores_are_those_of_a_normal_in_the_stated_units():
    y, mean, std = np.array([0.0, 1.0, 5.0]), np.array([0.5, 1.0, 1.0]), np.array([1.0, 0.5, 2.0])
    scores = score(Problem(y, y, y, y, y_unit=3.0), mean, std)
    assert scores["rmse"] == pytest.approx(3 * np.sqrt(16.25 / 3))
    assert scores["nll"] == pytest.approx(-norm.logpdf(3 * y, 3 * mean, 3 * std).mean())
    assert scores["coverage"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("status", "seconds", "shortened", "cells"),
    [
        ("finished", 100, False, "| 50 | at least 40 | met |"),
        ("finished", 60, False, "| 30 | at least 40 | missed |"),
        ("stopped", 100, False, "| over 50 | at least 40 | met |"),
        ("stopped", 60, False, "| over 30 | at least 40 | undecided |"),
        ("failed", 100, False, "|  | at least 40 | not measured |"),
        ("finished", 100, True, "| 50 | at least 40 | not judged: few epochs |"),
    ],
)
def test_a_verdict_claims_no_more_than_was_measured(status, seconds, shortened, cells):
    ours, peer = Run("set", "ours", "nugpr"), Run("set", "peer", "gpboost")
    check = Check("times faster", (peer, "seconds"), (ours, "seconds"), low=40)
    results = {
        ours.key: {"status": "finished", "seconds": 2},
        peer.key: {"status": status, "seconds": seconds},
    }
    case = Case("set", (ours, peer), (check,), shortened)
    assert report.targets_table([case], results).endswith(cells)


def test_the_papers_kin40k_setting_has_even_clusters_and_unseen_test_rows(tmp_path):
    write_table(tmp_path / "kin40k.npz", 30_000, 8)
    problem = problems.build("kin40k-paper", tmp_path, tmp_path)
    assert (problem.X.shape, problem.X_test.shape) == ((16_000, 4), (4000, 4))
    assert list(np.bincount(problem.clusters)) == [1600] * 10
    assert not np.isin(problem.X_test[:, 0], problem.X[:, 0]).any()
    assert set(problem.thinned(50).clusters) == set(range(10))
