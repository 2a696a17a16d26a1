"""Fits that lose workers, their scheduler or their client."""

import os
import subprocess
import sys

import pytest

from nugpr_numba import ClusterError
from nugpr_numba.parallel.dask import executors as ours
from tests.dask_cluster import (
    X_NEW,
    Large,
    X,
    Y,
    assert_same_predictions,
    before_product,
    connected,
    dask,
    distributed,
    echo,
    executor_of,
    fitted_alone,
    model,
    wait_until,
)


@pytest.fixture(scope="module")
def single():
    # A restart may be slow on a busy machine, and LocalCluster closes a worker that is late.
    waits = ("distributed.deploy.lost-worker-timeout", "distributed.comm.timeouts.connect")
    with dask.config.set(dict.fromkeys(waits, "600s")), connected(1) as client:
        yield client


@pytest.fixture
def client(single):
    single.wait_for_workers(1, timeout=120)
    return single


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "5s"}):
        yield


def who(executor, task):
    return os.getpid()


def die_once(path):
    """End the process that first gets here."""
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return
    os._exit(1)


def read(executor, large, task):
    return large.values[task]


def read_after_a_death(executor, large, path, task):
    die_once(path)
    return large.values[task]


def test_the_only_copy_of_the_data_may_die_with_the_only_worker(client, tmp_path):
    victim, shared = list(client.nthreads()), (Large(), str(tmp_path / "died"))
    with executor_of(client) as executor:
        assert list(executor.map(read_after_a_death, shared, range(5))) == list(range(5))
    assert list(client.nthreads()) != victim


def test_data_is_sent_again_to_a_restarted_cluster(client):
    with executor_of(client) as executor:
        large = Large()
        assert list(executor.map(read, (large,), [3])) == [3]
        client.restart(timeout=120)
        assert list(executor.map(read, (large,), [4])) == [4]


def test_a_task_that_ends_every_worker_it_gets_is_given_up(client, monkeypatch):
    monkeypatch.setattr(ours, "_MOST_ATTEMPTS", 1)
    with executor_of(client) as executor, pytest.raises(ClusterError, match="short of memory"):
        list(executor.map(lambda executor, task: os._exit(1), (), [0]))


def test_a_worker_that_pauses_gives_up_its_tasks(monkeypatch):
    def pause(dask_worker):
        dask_worker.status = distributed.Status.paused

    with connected(2, processes=False, memory_limit=0) as client:
        first = list(client.nthreads())[:1]
        products = before_product(monkeypatch, 2, lambda: client.run(pause, workers=first))
        assert_same_predictions(model(client=client).fit(X, Y), fitted_alone())
        assert len(products) > 2


def lose_workers(client):
    client.cluster.scale(0)
    wait_until(lambda: not client.nthreads())


def lose_scheduler(client):
    client.cluster.sync(client.cluster.scheduler.close)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lose_workers, "lost all its workers"),
        (lose_scheduler, "scheduler"),
        (distributed.Client.close, "is closed"),
    ],
)
def test_losing_the_cluster_ends_a_fit_and_not_the_model(monkeypatch, impatient, failure, message):
    with connected(1, processes=False) as client:
        gp = model(client=client).fit(X, Y)
        before_product(monkeypatch, 2, lambda: failure(client))
        with pytest.raises(ClusterError, match=message):
            gp.fit(X, -Y)
        with pytest.raises(ClusterError):
            gp.update(X_NEW, X_NEW[:, 0])
        assert_same_predictions(gp, fitted_alone())


@pytest.mark.parametrize("failure", [lose_workers, distributed.Client.close])
def test_a_prediction_that_loses_the_cluster_is_finished_here(impatient, failure):
    with connected(1, processes=False) as client, executor_of(client, is_fitting=False) as executor:
        results = executor.map(echo, (), range(8))
        assert next(results) == 0
        failure(client)
        assert list(results) == list(range(1, 8))


def test_a_cluster_with_no_workers_is_refused():
    with connected(0) as client:
        with pytest.raises(ClusterError, match="0 running workers"):
            model(client=client).fit(X, Y)
        with executor_of(client, is_fitting=False) as executor:
            assert list(executor.map(who, (), [0])) == [os.getpid()]


@pytest.mark.parametrize("wrong", ["tcp://127.0.0.1:8786", 4, object()])
def test_anything_but_a_client_is_refused(wrong):
    with pytest.raises(ValueError, match=r"client must be None or a dask\.distributed\.Client"):
        model(client=wrong).fit(X, Y)


def test_importing_the_package_does_not_import_dask():
    code = (
        "import sys, nugpr_numba.parallel.dask; print({'dask', 'distributed'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
