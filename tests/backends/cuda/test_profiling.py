"""The Nsight workload on the emulated GPU, and the reading of its CUDA kernels' names."""

import csv
import io
import sys
from configparser import ConfigParser

import pytest
from packaging.requirements import Requirement

from nugpr_numba.errors import DeviceError
from profiling.gpu import nsight_commands, nsight_workload
from profiling.gpu.verdict import throughput
from profiling.gpu.verdict.jobs import Outcome
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import Status

COLUMNS = (
    "ID,Process ID,Process Name,Host Name,Kernel Name,Context,Stream,Block Size,Grid Size,Device,"
    "CC,Section Name,Metric Name,Metric Unit,Metric Value"
)


@pytest.fixture
def no_gpu(monkeypatch):
    def refuse():
        raise DeviceError("No GPU can be used.")

    monkeypatch.setattr("nugpr_numba.backends.cuda.load_backend", refuse)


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
        options = " ".join(command[: command.index(sys.executable)])
        assert (
            options.replace("nugpr-paper", "timeline").replace("nugpr-kernels", "kernels") in page
        )


def test_the_extras_admit_only_what_works_and_one_serves_cuda_13(pytestconfig):
    setup = ConfigParser()
    setup.read(pytestconfig.rootpath / "setup.cfg")
    for extra, major in (("gpu", 12), ("dev", 12), ("gpu-cuda13", 13)):
        lines = setup["options.extras_require"][extra].strip().splitlines()
        wanted = {each.name: each for each in map(Requirement, lines)}
        numba_cuda = wanted["numba-cuda"]
        assert "0.30.3" not in numba_cuda.specifier and "0.30.4" in numba_cuda.specifier
        assert numba_cuda.extras == {f"cu{major}"} and f"cupy-cuda{major}x" in wanted


def test_the_report_gives_each_kernels_share_of_peak(gpu, tmp_path, monkeypatch):
    from tests.backends.cuda.harness.assembler import launched_kernels

    log = io.StringIO()
    log.write("==PROF== Connected to process 7\nA warning of the program's\n")
    writer = csv.DictWriter(log, COLUMNS.split(","), quoting=csv.QUOTE_ALL)
    writer.writeheader()
    for number, kernel in enumerate(launched_kernels().values()):
        values = "12,500", f"{number}.25", "n/a"
        for metric, value in zip(nsight_commands.METRICS, values, strict=True):
            launch = {"ID": number, "Kernel Name": kernel.entry_name}
            writer.writerow({**launch, "Metric Name": metric, "Metric Value": value})
    monkeypatch.setattr(throughput, "find_tool", lambda name: name)
    finding = throughput.step(Settings(tmp_path)).judge({"ncu": Outcome(0, output=log.getvalue())})
    assert finding.status is Status.PASSED
    for number, (name, precision) in enumerate(launched_kernels()):
        assert f"| {name} | {precision} | 12.5 | {number}.25 |  |" in finding.text
    covariance = list(launched_kernels()).index(("indexed_covariance", "float32"))
    assert f"reaches {covariance}% of peak compute" in finding.gist
