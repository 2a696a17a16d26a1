"""Runs one shard of the selected tests, and records each result as it comes.

pytest-xdist's workers would share one Numba cache, and a time-out would lose their results.
"""

import pytest
from hypothesis import Phase, settings

from profiling.gpu.verdict import records


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--shard", type=int, default=0)
    parser.addoption("--shards", type=int, default=1)
    parser.addoption("--most-tests", type=int, default=None)


def pytest_sessionstart() -> None:
    # Shrinking one failure can take minutes, which the other tests need.
    settings.register_profile("report", settings(), phases=[Phase.explicit, Phase.generate])
    settings.load_profile("report")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Neighbouring tests compile the same CUDA kernels, so a shard is a run of them."""
    option = config.option
    start = len(items) * option.shard // option.shards
    stop = len(items) * (option.shard + 1) // option.shards
    collected = len(items)
    items[:] = items[start:stop][: option.most_tests]
    records.write({"collected": collected})


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if report.when != "call" and report.passed:
        return
    record = {"test": report.nodeid, "outcome": report.outcome, "seconds": report.duration}
    if not report.passed:
        record["reason"] = report.longreprtext
    records.write(record)
