"""The Nsight workload on the emulated GPU, and the report for a GPU's owner on the CPU."""

import csv
import os
import sys
from configparser import ConfigParser
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from nugpr_numba.errors import DeviceError
from profiling.gpu import nsight_commands, nsight_workload, starts
from profiling.gpu import report as gpu_report
from profiling.gpu import timing as gpu_timing
from profiling.harness.runs import FAILED

COLUMNS = (
    "ID,Process ID,Process Name,Host Name,Kernel Name,Context,Stream,Block Size,Grid Size,Device,"
    "CC,Section Name,Metric Name,Metric Unit,Metric Value"
)


@pytest.fixture
def no_gpu(monkeypatch):
    def refuse():
        raise DeviceError("No GPU can be used.")

    monkeypatch.setattr("nugpr_numba.backends.cuda.load_backend", refuse)
    monkeypatch.setattr(gpu_report, "load_backend", refuse)


@pytest.fixture
def ncu_log(tmp_path, monkeypatch):
    """Puts an ncu on the PATH that copies the returned file to its ``--log-file``."""
    log, script = tmp_path / "log.csv", tmp_path / "ncu"
    script.write_text(
        f"#!{sys.executable}\nimport shutil, sys\n"
        f"shutil.copy({str(log)!r}, sys.argv[sys.argv.index('--log-file') + 1])\n"
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return log


def cells(report, label):
    (line,) = (line for line in report.splitlines() if line.startswith(f"| {label}"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.NuGPRWarning")  # Too few rows to learn.
@pytest.mark.parametrize("workload", nsight_workload.WORKLOADS)
def test_the_capture_range_holds_the_work_and_not_its_warm_up(gpu, workload):
    marks, runtime = [], gpu.backend.xp.cuda.runtime
    for call in (runtime.profilerStart, runtime.profilerStop):
        call.side_effect = lambda: marks.append(gpu.launches.copy())
    assert nsight_workload.main([workload, "--rows", "20"]) == 0
    start, stop = marks
    assert start and stop == start + start == gpu.launches


def test_the_workload_says_why_it_cannot_run(no_gpu, capsys):
    assert nsight_workload.main(["kernels"]) == 1
    assert "No GPU" in capsys.readouterr().err


def test_the_docs_give_the_command_lines(pytestconfig):
    page = " ".join((pytestconfig.rootpath / "docs/gpu.md").read_text().replace("\\", "").split())
    for command in (nsight_commands.timeline_command("paper"), nsight_commands.details_command()):
        assert " ".join(command).replace(sys.executable, "python") in page


def test_the_report_on_the_cpu_times_us_and_says_what_it_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(starts, "empty_caches", lambda _: {})  # Compiling would take a minute.
    path = tmp_path / "report.md"
    arguments = ["--device", "cpu", "--rows", "200", "--epochs", "2", "--out", str(path)]
    assert gpu_report.main(arguments) == 0
    report = path.read_text()
    assert report.count("Left out: this run is on the CPU.") == 4  # Two parts, and the verdict
    cold, cached, warm, rmse = map(float, cells(report, "cpu"))
    assert min(cold, cached, warm) > 0 and 0.3 < rmse < 1
    verdict = report.partition("## Verdict")[2]
    assert "on cpu: passed" in verdict and "s warm" in verdict and len(verdict.splitlines()) < 14
    labels = ["NuGPR()", "Algorithm 1, 2 epochs"]
    if find_spec("gpytorch"):
        labels.append("GPyTorch exact, 2 epochs")
    else:
        assert "Left out: GPyTorch is not installed" in report
    for label in labels:
        seconds, device_mb, rmse, _ = cells(report, label)
        assert float(seconds) > 0 and not device_mb and 0.3 < float(rmse) < 1


def test_the_report_without_a_gpu_gives_the_reason_and_fails(no_gpu, tmp_path):
    assert gpu_report.main(["--out", str(tmp_path / "report.md")]) == 1
    assert "No GPU can be used." in (tmp_path / "report.md").read_text()


@pytest.mark.parametrize(("error", "failed"), [(0.01, False), (1.0, True), (np.nan, True)])
def test_the_report_fails_a_gpu_that_disagrees_with_the_cpu(monkeypatch, error, failed):
    def time_starts(device, rows):
        return starts.Starts(
            3, 2, 1, 0.4, np.full(rows, error if device == "cuda" else 0), np.ones(rows)
        )

    monkeypatch.setattr(gpu_report, "time_starts", time_starts)
    finding = gpu_report.compare_starts(["cuda", "cpu"], 5)
    assert finding.failed == failed == ("FAILED" in finding.summary("Cold and warm"))


def test_the_report_looks_for_the_gpu_tests_where_they_are():
    assert Path(__file__).resolve().parent == gpu_report.GPU_TESTS


def test_the_extras_admit_only_what_works_and_one_serves_cuda_13(pytestconfig):
    setup = ConfigParser()
    setup.read(pytestconfig.rootpath / "setup.cfg")
    for extra, major in (("gpu", 12), ("dev", 12), ("gpu-cuda13", 13)):
        lines = setup["options.extras_require"][extra].strip().splitlines()
        wanted = {each.name: each for each in map(Requirement, lines)}
        numba_cuda = wanted["numba-cuda"]
        assert "0.30.3" not in numba_cuda.specifier and "0.30.4" in numba_cuda.specifier
        assert numba_cuda.extras == {f"cu{major}"} and f"cupy-cuda{major}x" in wanted


def test_a_contestant_that_fails_is_recorded():
    result = gpu_timing.time_contestant(sys.executable, "nobody", None)
    assert result["status"] == FAILED and "KeyError: 'nobody'" in result["error"]


def test_the_report_runs_the_gpu_tests_and_notices_a_failure(tmp_path):
    (tmp_path / "test_two.py").write_text(
        "import pytest\ndef test_elsewhere(): pass\n@pytest.mark.gpu\ndef test_here(): assert 0\n"
    )
    finding = gpu_report.run_tests(tmp_path)
    assert finding.failed and "1 failed, 1 deselected" in finding.text


def test_the_report_gives_each_kernels_share_of_peak(gpu, ncu_log):
    from tests.backends.cuda.harness.assembler import launched_kernels

    with ncu_log.open("w", newline="") as file:
        file.write("==PROF== Connected to process 7\n")
        writer = csv.DictWriter(file, COLUMNS.split(","), quoting=csv.QUOTE_ALL)
        writer.writeheader()
        for number, kernel in enumerate(launched_kernels().values()):
            values = "12,500", f"{number}.5", "n/a"
            for metric, value in zip(nsight_commands.METRICS, values, strict=True):
                launch = {"ID": number, "Kernel Name": kernel.entry_name}
                writer.writerow({**launch, "Metric Name": metric, "Metric Value": value})
    finding = gpu_report.profile_kernels(rows=20)
    assert not finding.failed
    for number, (name, precision) in enumerate(launched_kernels()):
        assert f"| {name} | {precision} | 12.5 | {number}.5 |  |" in finding.text


@pytest.mark.parametrize(
    ("log", "failed"),
    [
        ("==ERROR== ERR_NVGPUCTRPERM - The user does not have permission", False),
        ("==WARNING== No kernels were profiled.", True),
        ('"ID","Another column"\n"0","1"', True),
    ],
)
def test_the_report_quotes_ncu_when_it_gives_no_figures(ncu_log, log, failed):
    ncu_log.write_text(log)
    finding = gpu_report.profile_kernels(rows=20)
    assert finding.failed == failed and log in finding.text
