"""The steps that run the tests marked ``gpu``: kernels against NumPy, and fits against the CPU."""

from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from profiling.gpu.verdict.jobs import CHECKOUT, Job, Phase
from profiling.gpu.verdict.schedule import CHECK_SECONDS
from profiling.gpu.verdict.settings import Settings
from profiling.gpu.verdict.steps import (
    Finding,
    Outcomes,
    Status,
    Step,
    combined,
    mishap,
    quote,
    skipped,
)

GPU_TESTS = CHECKOUT / "tests" / "backends" / "cuda"
FIT_TESTS = (GPU_TESTS / "test_fits.py", GPU_TESTS / "test_trend.py")
_CORES_A_SHARD = 3  # The kernels get a third of the cores, and so do the fits and the other checks.
_MOST_SHARDS = 6  # Each holds a CUDA context, and compiles for itself.
_REHEARSED_TESTS = 3
_QUOTED_TESTS = 3
_NO_TESTS = 5  # pytest's exit status for an empty shard


def kernels_step(settings: Settings) -> Step:
    return step("kernels", [GPU_TESTS, *(f"--ignore={path}" for path in FIT_TESTS)], settings)


def fits_step(settings: Settings) -> Step:
    return step("fits", FIT_TESTS, settings)


def step(name: str, selection: Sequence[Path | str], settings: Settings) -> Step:
    if settings.device == "cpu":
        return skipped(name, "this run is on the CPU")
    if not (find_spec("pytest") and find_spec("hypothesis")):
        return skipped(name, "it needs pytest and Hypothesis")
    shards = min(max(settings.cores // _CORES_A_SHARD, 1), _MOST_SHARDS)
    options = ["-m", "gpu", "-q", "--tb=short", "--continue-on-collection-errors"]
    options += ["-p", "profiling.gpu.verdict.pytest_plugin", "-p", "no:cacheprovider"]
    options += [f"--shards={shards}"]
    if settings.is_rehearsal:
        options += [f"--most-tests={_REHEARSED_TESTS}"]
    jobs = []
    for shard in range(shards):
        command = settings.python("pytest", *options, f"--shard={shard}", *selection)
        environment = settings.side_by_side(f"{name}-{shard}")
        environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # Other packages' plugins cost time.
        jobs.append(Job(f"shard {shard}", command, Phase.CHECK, CHECK_SECONDS, environment))
    return Step(name, "checks.log", jobs, _judge)


def _judge(outcomes: Outcomes) -> Finding:
    records = [record for outcome in outcomes.values() for record in outcome.records]
    collected = max((record.get("collected", 0) for record in records), default=0)
    # A test that fails in its teardown has a second record, and that one counts.
    tests = {record["test"]: record for record in records if "test" in record}
    counts = Counter(record["outcome"] for record in tests.values())
    counts["not run"] = collected - len(tests)

    others = [f"{count} {kind}" for kind, count in counts.items() if count and kind != "passed"]
    gist = ", ".join([f"{counts['passed']} of {collected} tests passed", *others])
    if counts["failed"]:
        status = Status.FAILED
    elif 0 < counts["passed"] == collected:
        status = Status.PASSED
    else:
        status = Status.SKIPPED
    unpassed = sorted(
        (record for record in tests.values() if record["outcome"] != "passed"),
        key=lambda record: record["outcome"],
    )
    quoted = [
        f"`{record['test']}` {record['outcome']}:\n\n{quote(record['reason'])}"
        for record in unpassed[:_QUOTED_TESTS]
    ]

    findings = [Finding(status, gist, "\n\n".join(quoted))]
    for name, outcome in outcomes.items():
        has_failed_test = any(record.get("outcome") == "failed" for record in outcome.records)
        is_explained = outcome.exit_status == 1 and has_failed_test
        if outcome.exit_status not in (0, _NO_TESTS) and not is_explained:
            findings.append(mishap(name, outcome))
    return combined(findings)
