"""Reading the limits, refusing what passes them, and chunking what can be chunked."""

import sys
import tracemalloc

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import MemoryLimitError, NuGPR
from nugpr_numba._utils import memory
from tests.inputs.regimes import sample

GB = 10**9
KERNEL = RBF() + WhiteKernel(0.01)
resource = pytest.importorskip("resource", reason="Windows states no limits.")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files of a machine with 64 GB free and no other limit."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemTotal: 99000000 kB\nMemFree: 1 kB\nMemAvailable:  62500000 kB"})
    return write


def version_2(folder, limit, usage):
    return {f"cgroup/{folder}/memory.max": limit, f"cgroup/{folder}/memory.current": usage}


def version_1(folder, limit, usage):
    return {
        f"cgroup/memory/{folder}/memory.limit_in_bytes": limit,
        f"cgroup/memory/{folder}/memory.usage_in_bytes": usage,
    }


MACHINES = {
    "no container": ({}, 64 * GB),
    "v2 without a limit": (version_2(".", "max", GB), 64 * GB),
    "v2": (version_2(".", 3 * GB, GB) | {"proc/self/cgroup": "0::/"}, 2 * GB),
    "v2 full of file cache": (
        version_2(".", 3 * GB, 3 * GB)
        | {"cgroup/memory.stat": f"anon {GB}\ninactive_file {GB}\nactive_file {GB}"},
        2 * GB,
    ),
    "v2 limited above its own group": (
        version_2("jobs", 5 * GB, GB)
        | version_2("jobs/7", 8 * GB, GB)
        | version_2("other", GB, 0)
        | {"proc/self/cgroup": "0::/jobs/7"},
        4 * GB,
    ),
    "v2 over its limit": (version_2(".", GB, 2 * GB), 0),
    "v1 without a limit": (version_1(".", 9223372036854771712, GB), 64 * GB),
    "v1": (
        version_1("job", 4 * GB, 2 * GB)
        | version_1("other", GB, 0)
        | {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/job",
            "cgroup/memory/job/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}",
        },
        3 * GB,
    ),
    "v1 mounted at its own group": (
        version_1(".", 4 * GB, GB) | {"proc/self/cgroup": "4:memory:/docker/f00d"},
        3 * GB,
    ),
}


@pytest.mark.parametrize(("files", "expected"), MACHINES.values(), ids=MACHINES)
def test_the_tightest_limit_counts(machine, files, expected):
    machine(files)
    assert memory.available_bytes() == expected


@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", 512_000_000), ("RLIMIT_DATA", 1024)])
def test_ulimit_counts_less_what_is_in_use(machine, monkeypatch, kind, used):
    machine({"proc/self/status": "Name:\tpython\nVmSize:\t  500000 kB\nVmData:\t 1 kB"})
    limits = {getattr(resource, kind): 2 * GB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda which: (limits.get(which, resource.RLIM_INFINITY), 9 * GB)
    )
    assert memory.available_bytes() == 2 * GB - used


def test_without_proc_the_physical_memory_counts(machine, monkeypatch):
    machine({"proc/meminfo": ""})
    monkeypatch.setattr(memory.os, "sysconf", {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": 4096}.get)
    assert memory.available_bytes() == 4_096_000


def test_this_machine_has_a_limit():
    assert 0 < memory.available_bytes() < sys.maxsize


def test_a_refusal_gives_both_sizes_and_the_remedy(machine):
    memory.require(64 * GB, "This", "Do that.")
    with pytest.raises(MemoryError) as refusal:
        memory.require(1234.5 * GB, "This", "Do that.")
    expected = "This needs 1,234.50 GB, and 64.00 GB of memory is available. Do that."
    assert str(refusal.value) == expected


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def fixed(rows, **parameters):
    return NuGPR(KERNEL, optimizer=None, device="cpu", **parameters).fit(*sample(rows)[:2])


REFUSALS = {
    "covariance": (
        lambda: fixed(20).predict(np.zeros((10**6, 2)), return_cov=True),
        r"1,000,000 rows.*needs 8,000\.\d\d GB.*return_std=True",
    ),
    "local covariance": (
        lambda: fixed(20, dense_limit=0).predict(np.zeros((10**6, 2)), return_cov=True),
        r"needs 8,000\.\d\d GB.*return_std=True",
    ),
    "covariance with no room to work": (
        lambda: fixed(20).predict(np.zeros((4200, 2)), return_cov=True),
        r"4,200 rows.*return_std=True",
    ),
    "samples": (lambda: fixed(20).sample_y(np.zeros((1000, 2)), 10**7), r"GB.*Lower n_samples"),
    "dense factor": (lambda: fixed(20_000, dense_limit=10**6), r"3\.20 GB.*Lower dense_limit"),
    "likelihood": (
        lambda: fixed(5000, posterior="local").log_marginal_likelihood(covariance="exact"),
        r"0\.20 GB.*covariance='conditional'",
    ),
    "conversion": (
        lambda: NuGPR().fit(np.broadcast_to(np.uint8(1), (10**8, 784)), [0.0]),
        r"float64 copy of X.*627\.20 GB.*fewer rows",
    ),
    "rows": (lambda: NuGPR().fit(np.zeros((10**6, 1)), np.zeros(10**6)), r"GB.*sample of the rows"),
    "columns": (lambda: NuGPR().fit(np.eye(5, 20_000), np.arange(5)), r"GB.*one lengthscale"),
}


@pytest.mark.parametrize(("call", "message"), REFUSALS.values(), ids=REFUSALS)
def test_an_impossible_request_is_refused(machine, call, message):
    machine(version_2(".", 150 * 10**6, 0))
    with pytest.raises(MemoryLimitError, match=message):
        call()


def test_a_dense_limit_that_cannot_be_met_is_refused_before_training(machine, monkeypatch):
    machine(version_2(".", GB, 0))
    monkeypatch.setattr("nugpr_numba.gp.model.train", lambda *_: pytest.fail("It was trained."))
    with pytest.raises(MemoryLimitError, match="Lower dense_limit"):
        NuGPR(dense_limit=10**6, device="cpu").fit(*sample(20_000)[:2])


def test_wide_data_takes_no_more_than_was_asked_for(monkeypatch):
    X, asked = sample(12, columns=500)[0], []
    model = NuGPR("rbf", optimizer=None, device="cpu").fit(X[:, :2], X[:, 0])
    monkeypatch.setattr(memory, "require", lambda needed, *_: asked.append(needed))
    assert peak_bytes(lambda: model.fit(X, X[:, 0])) < max(asked)


@pytest.mark.parametrize(("dense_limit", "rows"), [(100, 10**6), (0, 24 * 8192)])
def test_many_predictions_take_no_more_than_their_result(dense_limit, rows):
    # Both calls get chunks of one size, on one thread, so that their working memory is the same.
    model, queries = fixed(12, dense_limit=dense_limit, n_jobs=1), sample(rows, seed=1)[0]
    results = [model.predict(queries[-5:], return_std=True)]
    half, whole = (
        peak_bytes(lambda X=X: results.append(model.predict(X, return_std=True)))
        for X in (queries[: rows // 2], queries)
    )
    assert whole - half < 1.5 * (rows // 2) * 16  # Two float64s a row
    np.testing.assert_allclose(np.array(results[-1])[:, -5:], results[0], atol=1e-12)
