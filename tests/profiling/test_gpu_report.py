"""The steps of the GPU report: what each calls a pass, and the command without a GPU."""

import json
import re
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from profiling.gpu import nsight_commands, report
from profiling.gpu.verdict import default_fit, machine, paper, sanitizer, tests, throughput
from profiling.gpu.verdict.folder import Folder
from profiling.gpu.verdict.jobs import Outcome, Phase
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import Status, skipped

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the report needs Linux")

PASSED, SKIPPED, TIMED_OUT, FAILED = Status
HUNG = Outcome(timed_out=True, seconds=60)

# What ncu 2025.3.1 prints with our options for its sample sobelFloat.ncu-rep, less some advice.
LAUNCH = (
    '"0","3661953","instructionMix","127.0.0.1","_Z5SobelIfEvP6uchar4S1_ii","1","7","(16, 16, 1)",'
    '"(64, 64, 1)","0","8.6",'
)
SECTION = LAUNCH + '"GPU Speed Of Light Throughput",'
NCU_TABLE = f"""\
"ID","Process ID","Process Name","Host Name","Kernel Name","Context","Stream","Block Size",\
"Grid Size","Device","CC","Section Name","Metric Name","Metric Unit","Metric Value","Rule Name",\
"Rule Type","Rule Description","Estimated Speedup Type","Estimated Speedup"
{SECTION}"gpu__compute_memory_throughput.avg.pct_of_peak_sustained_elapsed","%","46.36",
{SECTION}"gpu__time_duration.sum","ns","31872",
{SECTION}"sm__throughput.avg.pct_of_peak_sustained_elapsed","%","77.67",
{LAUNCH}"SpeedOfLight","","","","SOLBottleneck","OPT","Compute is more heavily utilized","",""
"""


@pytest.fixture
def settings(tmp_path):
    return Settings(tmp_path)


@pytest.fixture
def toolkit(tmp_path, monkeypatch):
    """An empty CUDA Toolkit, and an empty PATH."""
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "bin").mkdir()
    return tmp_path / "bin"


@pytest.fixture
def tools(toolkit):
    for name in ("ncu", "compute-sanitizer"):
        (toolkit / name).touch(0o755)


def judged(step, outcomes):
    """The jobs that are not named ended well, and said nothing."""
    return step.judge({job.name: Outcome(0) for job in step.jobs} | outcomes)


def read_steps(folder):
    return json.loads((folder / "results.json").read_text())["steps"]


def test_on_the_cpu_it_measures_and_says_what_it_skipped(tmp_path, monkeypatch, capsys):
    output, copy = tmp_path / "folder", tmp_path / "copy.md"
    flags = f"--device cpu --rows 100 --epochs 2 --time-limit 3000 --output {output} --out {copy}"
    monkeypatch.setattr(Settings, "caches", lambda *_: {})  # Compiling would take a minute.
    monkeypatch.setattr(machine, "step", lambda _: skipped("machine", "the next test runs it"))
    assert report.main([*flags.split(), "--only", "kernels", "paper", "default-fit"]) == 3
    text = copy.read_text()
    assert text == (output / "report.md").read_text()
    assert "on the CPU: incomplete" in capsys.readouterr().out.partition("## Verdict")[2]
    assert "kernels: skipped. this run is on the CPU" in text
    assert "| generated, not Kin40k | 100 | Algorithm 1 | CPU |" in text
    if find_spec("gpytorch"):
        assert "paper: passed" in text
    else:
        assert "paper: skipped. GPyTorch is not installed" in text
    fits = read_steps(output)["default-fit"]["jobs"]["CPU"]["records"]
    assert len(fits) == 3 and all(each["seconds"] > 0 and each["rmse"] < 2 for each in fits)


def test_without_a_gpu_it_gives_the_reason_and_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert report.main(["--output", str(tmp_path), "--only", "kernels"]) == 1
    steps = read_steps(tmp_path)
    assert "No GPU can be used" in steps["machine"]["gist"]
    assert steps["kernels"] == {"status": "skipped", "gist": "there is no GPU", "jobs": {}}


@pytest.mark.parametrize(
    "flags",
    ["--rows 9", "--epochs 0", "--time-limit nan", "--data nowhere", "--rehearse --device cpu"],
)
def test_a_bad_flag_is_named(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        report.main(flags.split())
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_the_plan_has_few_files_and_no_two_checks_compile_into_one_cache(tmp_path, tools):
    steps = report.plan(Settings(tmp_path, cores=16), None)
    logs = {step.log for step in steps}
    assert len(logs) <= 5 and all(re.fullmatch(r"[a-z-]+\.log", log) for log in logs)
    checks = [job for step in steps for job in step.jobs if job.phase is Phase.CHECK]
    caches = [job.environment["NUMBA_CACHE_DIR"] for job in checks if job.name != "loading"]
    assert len(set(caches)) == len(caches)
    assert all(path.exists() for path in tests.FIT_TESTS)


def test_a_rehearsal_starts_no_tool_and_names_no_gpu(tmp_path, tools):
    settings = Settings(tmp_path, is_rehearsal=True)
    assert settings.label("cuda") == "emulator"
    for step in (sanitizer.step(settings), throughput.step(settings)):
        assert all("profiling.gpu.verdict.emulated" in job.command[:3] for job in step.jobs)
        assert judged(step, {}).status is SKIPPED


@pytest.mark.parametrize("make_step", [sanitizer.step, throughput.step])
def test_a_missing_tool_skips_its_step(make_step, settings, toolkit):
    step = make_step(settings)
    finding = judged(step, {})
    assert not step.jobs and finding.status is SKIPPED and "was not found" in finding.gist


def test_the_shards_run_each_marked_test_once_and_a_failure_is_quoted(tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = gpu")
    (tmp_path / "test_some.py").write_text(
        "import pytest\ndef test_elsewhere(): assert 0\n"
        "@pytest.mark.gpu\n@pytest.mark.parametrize('n', range(4))\n"
        "def test_here(n):\n    if n == 0: pytest.skip()\n    assert n != 3, 'the reason'\n"
    )
    settings = Settings(tmp_path, cores=6)
    steps = [tests.step("some", [tmp_path / "test_some.py"], settings)]
    folder = Folder(tmp_path / "out", "in a test", steps, None)
    report.run(steps, folder, settings, 3000)
    finding = folder.findings["some"]
    assert finding.status is FAILED and "the reason" in finding.text
    assert finding.gist == "2 of 4 tests passed, 1 skipped, 1 failed"


def shard(exit_status, collected, *outcomes):
    ran = [{"test": str(n), "outcome": each, "reason": ""} for n, each in enumerate(outcomes)]
    return Outcome(exit_status, exit_status is None, records=[{"collected": collected}, *ran])


@pytest.mark.parametrize(
    ("outcome", "status"),
    [
        (shard(0, 2, "passed", "passed"), PASSED),
        (shard(0, 2, "passed", "skipped"), SKIPPED),
        (shard(0, 2, "passed"), SKIPPED),
        (shard(5, 0), SKIPPED),
        (shard(None, 2, "passed"), TIMED_OUT),
        (shard(1, 1, "passed"), FAILED),  # A file could not be collected.
        (shard(-11, 2, "passed"), FAILED),
    ],
)
def test_tests_pass_only_if_every_one_ran_and_passed(settings, outcome, status):
    assert judged(tests.kernels_step(settings), {"shard 0": outcome}).status is status


CLEAN = "========= RACECHECK SUMMARY: 0 hazards displayed (0 errors, 0 warnings)\n"
ENDED = [{"rows": 333}]


@pytest.mark.parametrize(
    ("outcome", "status"),
    [
        (Outcome(0, output="========= ERROR SUMMARY: 0 errors\n", records=ENDED), PASSED),
        (Outcome(9, output="========= ERROR SUMMARY: 2 errors\n", records=ENDED), FAILED),
        (Outcome(0, output="========= ERROR SUMMARY: 0 errors\n"), FAILED),
        (Outcome(1, output="========= ERROR SUMMARY: 0 errors\n"), FAILED),
        (Outcome(0, records=ENDED), FAILED),
        (Outcome(1, output="========= Error: Device not supported. Please refer"), SKIPPED),
        (HUNG, TIMED_OUT),
    ],
)
def test_the_sanitizer_must_see_the_fit_end_and_count_no_error(settings, tools, outcome, status):
    outcomes = {"memcheck": outcome, "racecheck": Outcome(0, output=CLEAN, records=ENDED)}
    assert judged(sanitizer.step(settings), outcomes).status is status


def test_the_table_of_a_real_ncu_is_read():
    (launch,) = nsight_commands.read_throughputs(NCU_TABLE)
    assert launch.nanoseconds == 31872
    assert (launch.compute_percent, launch.memory_percent) == (77.67, 46.36)


@pytest.mark.parametrize(
    ("exit_status", "output", "status"),
    [
        (1, "==ERROR== ERR_NVGPUCTRPERM - The user does not have permission", SKIPPED),
        (1, "==ERROR== The application returned an error code (1).", FAILED),
        (0, "==WARNING== No kernels were profiled.", FAILED),
        (0, '"ID","Another column"\n"0","1"', FAILED),
        (0, NCU_TABLE, FAILED),  # The covariance kernel is not in it.
    ],
)
def test_ncu_is_quoted_when_it_gives_no_figure(settings, tools, exit_status, output, status):
    finding = judged(throughput.step(settings), {"ncu": Outcome(exit_status, output=output)})
    assert finding.status is status and output[:50] in finding.text


def contestant(**changes):
    result = {"rows": 9, "seconds": 3, "fit_seconds": 2, "device_mb": 5, "device": "cuda"}
    return Outcome(0, records=[result | {"rmse": 0.4} | changes])


@pytest.mark.parametrize(
    ("ours", "peer", "status"),
    [
        (contestant(), contestant(), PASSED),
        (contestant(rmse=0.5), contestant(), FAILED),
        (contestant(rmse=np.nan), contestant(), FAILED),
        (contestant(device="cpu"), contestant(), FAILED),
        (contestant(), Outcome(0, records=[{"missing": "GPyTorch is not installed"}]), SKIPPED),
        (contestant(), HUNG, TIMED_OUT),
    ],
)
def test_the_papers_experiment_needs_both_contestants_on_the_gpu(settings, ours, peer, status):
    finding = judged(paper.kin40k_step(settings), {"Algorithm 1": ours, "GPyTorch": peer})
    assert finding.status is status and "| Algorithm 1 |" in finding.text


@pytest.mark.parametrize(
    ("error", "changes", "status"),
    [
        (0.01, {}, PASSED),
        (1, {}, FAILED),
        (np.nan, {}, FAILED),
        (0, {"device": "cpu"}, FAILED),
        (0, {"rmse": 0.45}, FAILED),
    ],
)
def test_a_default_fit_must_run_on_the_gpu_and_agree_with_the_cpu(settings, error, changes, status):
    step, outcomes = default_fit.medium_step(settings), {}
    on_cpu = {"device": "cpu", "rmse": 0.4, "posterior": "local"}
    on_gpu = on_cpu | {"device": "cuda"} | changes
    for job, mean, fit in zip(step.jobs[1:], (error, 0), (on_gpu, on_cpu), strict=True):
        np.save(job.command[-1], [np.full(5, mean), np.ones(5)])
        outcomes[job.name] = Outcome(0, records=[fit | {"seconds": each} for each in (9, 3, 2)])
    finding = judged(step, outcomes)
    assert finding.status is status and "GPU 9 s cold, 2 s warm" in finding.gist
