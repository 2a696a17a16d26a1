"""The GPU report's jobs: whatever one of them does, the others run and the verdict is honest."""

import json
import sys
import time
from pathlib import Path

import pytest

from profiling.gpu.verdict import schedule
from profiling.gpu.verdict.folder import Folder
from profiling.gpu.verdict.jobs import Job, Phase
from profiling.gpu.verdict.steps import Finding, Status, Step, combined, mishaps, skipped

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the report needs Linux")


def judge(outcomes):
    return combined(mishaps(outcomes, outcomes) or [Finding(Status.PASSED, "well")])


def step(name, code="", phase=Phase.TIMED, seconds=60, judge=judge):
    job = Job("job", [sys.executable, "-S", "-c", code], phase, seconds)
    return Step(name, "all.log", [job], judge)


def run(steps, path, seconds=schedule.USUAL_SECONDS):
    folder = Folder(path / "out", "in a test", steps, None)
    plan = schedule.Schedule(steps, folder.add, seconds, cores=2, scratch=path)
    for phase in Phase:
        plan.run(phase)
    return folder


def statuses(folder):
    return [each.status for each in folder.findings.values()]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_no_kind_of_failure_stops_the_rest(tmp_path):
    steps = [
        step("raises", "raise KeyError('why')"),
        step("crashes", "import os; os.kill(os.getpid(), 9)"),
        Step("absent", "all.log", [Job("job", [str(tmp_path / "no")], Phase.CHECK, 60)], judge),
        step("unreadable", judge=lambda outcomes: outcomes["nobody"]),
        step("finds nothing", judge=lambda _: combined([])),
        step("last"),
    ]
    folder = run(steps, tmp_path)
    assert statuses(folder) == [Status.FAILED] * 5 + [Status.PASSED]
    assert (folder.verdict, folder.exit_status) == ("FAILED", 1)
    assert "KeyError: 'why'" in folder.summary() and "signal 9" in folder.summary()
    assert "Traceback" in (tmp_path / "out" / "all.log").read_text()


def test_a_hung_job_is_killed_with_its_children_and_keeps_its_records(tmp_path):
    code = """
import json, os, subprocess, time
children = [subprocess.Popen(["sleep", "60"], start_new_session=own) for own in (False, True)]
with open(os.environ["NUGPR_REPORT_RECORDS"], "w") as file:
    file.write(json.dumps({"pids": [os.getpid(), *(each.pid for each in children)]}) + '\\n{"cut')
time.sleep(60)
"""
    folder = run([step("hangs", code, seconds=2), step("last")], tmp_path)
    assert statuses(folder) == [Status.TIMED_OUT, Status.PASSED] and folder.exit_status == 1
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    (record,) = results["steps"]["hangs"]["jobs"]["job"]["records"]
    assert not any(map(is_alive, record["pids"]))


def test_the_deadline_holds_whatever_the_jobs_limits(tmp_path):
    steps = [step("hangs", "import time; time.sleep(60)", seconds=1e6), step("last")]
    began = time.monotonic()
    folder = run(steps, tmp_path, seconds=0.5)
    assert time.monotonic() - began < 5
    assert statuses(folder) == [Status.SKIPPED] * 2 and folder.exit_status == 3
    assert all("lack of time" in each.gist for each in folder.findings.values())
    assert schedule.USUAL_SECONDS <= 8 * 60 - 10


def test_checks_run_side_by_side_and_timed_jobs_after_the_last_result_is_written(tmp_path):
    def meet(own, other):
        return (
            f"import os, time\nos.mkdir({str(tmp_path / own)!r})\n"
            f"while not os.path.exists({str(tmp_path / other)!r}): time.sleep(0.01)"
        )

    def reads(text):
        return f"assert {text!r} in open({str(tmp_path / 'out' / 'report.md')!r}).read()"

    steps = [
        step("first", reads("a: passed. well\nb: passed")),
        step("second", reads("first: passed")),
        step("third", reads("in a test: incomplete")),
        step("a", meet("a", "b"), Phase.CHECK, seconds=10),
        step("b", meet("b", "a"), Phase.CHECK, seconds=10),
    ]
    folder = run(steps, tmp_path)
    assert (folder.verdict, folder.exit_status) == ("passed", 0)


def test_a_skipped_step_is_not_a_pass(tmp_path):
    folder = run([skipped("tool", "it is missing"), step("last")], tmp_path)
    assert (folder.verdict, folder.exit_status) == ("incomplete", 3)
    assert "tool: skipped. it is missing" in folder.summary()
