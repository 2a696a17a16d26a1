"""A `Team` made of the workers of a Dask cluster.

Three habits of Dask shape this module. Scattered data dies with its worker, so data travels as the
argument of a task, which the scheduler can run again. Spare replicas are dropped, caches and all,
so each worker unpacks a copy under a key of its own. And a task that is tied to a dead worker waits
for ever, so the caller watches the workers and hands such tasks to others.
"""

import asyncio
import concurrent.futures
import pickle
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from nugpr_numba.backends import select_backend, thread_count
from nugpr_numba.backends.interface import Array
from nugpr_numba.errors import ClusterError, warn
from nugpr_numba.posterior.caching import Remembers
from nugpr_numba.team import LocalTeam, Team

_TASKS_A_WORKER = 2  # One travels while the other runs.
_WATCH_SECONDS = 0.25
_MOST_ATTEMPTS = 5  # A task that loses this many workers is likely what kills them.

# A task uses all of its worker's threads, and the filters of warnings belong to the process.
_one_task_at_a_time = threading.Lock()


@contextmanager
def cluster_team(
    client: Any, local: LocalTeam, device: str, n_jobs: int | None, is_fitting: bool
) -> Iterator[Team]:
    """Without a working cluster, a fit raises `ClusterError`, and other work runs on ``local``."""
    _check_client(client)
    team: Team
    try:
        team = ClusterTeam(_Cluster(client), local, device, n_jobs, is_fitting)
    except ClusterError:
        if is_fitting:
            raise
        team = local
    yield team


def _check_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError:
        is_client = False
    else:
        is_client = isinstance(client, Client)
    if not is_client:
        raise ValueError(
            f"client must be None or a dask.distributed.Client, not {type(client).__name__}. "
            "For a cluster or a scheduler's address, pass Client(that). Dask comes with "
            'pip install ".[dask]" in a clone of nugpr_numba.'
        )
    if client.asynchronous:
        raise ValueError("client must be a blocking Client, not one made with asynchronous=True.")


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[..., Any]
    task: Any
    device: str
    n_jobs: int | None


def _nugpr_task(call: _Call, threads: int, *shared: Any) -> tuple[Any, list[tuple[Any, str]]]:
    """What a worker runs. Returns the result, and the warnings that were raised."""
    threads = min(threads, thread_count(call.n_jobs))
    with _one_task_at_a_time:
        team = LocalTeam(select_backend(call.device, threads), threads)
        with warnings.catch_warnings(record=True) as caught, team.backend.session():
            warnings.simplefilter("always")
            result = call.function(team, *shared, call.task)
    return result, [(each.category, str(each.message)) for each in caught]


def _share(team: LocalTeam, *arguments: Any) -> tuple[str, np.ndarray]:
    *shared, vectors, (function, part, parts) = arguments
    share = function(team, *shared, team.backend.to_device(vectors), part, parts)
    return team.backend.name, team.backend.to_host(share)


@dataclass(eq=False)
class _Parcel:
    """Futures of one large object: its pickle, and the copy that each worker has unpacked."""

    packed: Any = None
    copies: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class _Vectors(Remembers):
    """Makes an array a large object, so that it leaves the caller once for all the workers."""

    values: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.values,)


def _is_gone(future: Any) -> bool:
    return future is None or future.status in ("cancelled", "error")


class _Cluster:
    """The client, behind calls that raise `ClusterError` where Dask's own would wait for ever."""

    def __init__(self, client: Any) -> None:
        import dask

        self._client = client
        timeout = dask.config.get("distributed.comm.timeouts.connect")
        self._patience = dask.utils.parse_timedelta(timeout)
        self.workers = self._running_workers()  # The threads of each, by its address
        if not self.workers:
            raise ClusterError(
                "The Dask cluster has 0 running workers. Start some, and call "
                "client.wait_for_workers(1) before fitting; or pass client=None."
            )

    def _check_open(self) -> None:
        status = self._client.status
        if status != "running":
            state = "has lost its scheduler" if status == "connecting" else "is closed"
            raise ClusterError(f"The Dask client {state}. Pass a new Client, or client=None.")

    @contextmanager
    def _connection(self) -> Iterator[None]:
        """A client that closes in mid-call raises errors of many kinds."""
        self._check_open()
        try:
            yield
        except Exception as error:
            self._check_open()
            if isinstance(error, OSError):
                raise ClusterError(f"The Dask scheduler does not answer: {error!r}") from error
            raise

    def _start(self, awaitable: Any) -> concurrent.futures.Future[Any]:
        return asyncio.run_coroutine_threadsafe(awaitable, self._client.loop.asyncio_loop)

    def _running_workers(self) -> dict[str, int]:
        """`Client.nthreads` would count paused workers too, which start no task."""
        with self._connection():
            reply = self._start(self._client.scheduler.ncores_running())
            deadline = time.monotonic() + self._patience
            while not _has_ended(reply) and time.monotonic() < deadline:
                self._check_open()
            return reply.result(0)

    def refresh(self) -> None:
        """Look at the workers again. If there are none, give a nanny the time to restart one."""
        deadline = time.monotonic() + self._patience
        while not (workers := self._running_workers()):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The Dask cluster lost all its workers, and none came back in "
                    f"{self._patience:g} s. Their logs say why; a paused one is short of memory."
                )
            time.sleep(_WATCH_SECONDS)
        self.workers = workers

    def _submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        import dask

        # Dask warns of large arguments because they tend to be sent repeatedly, which ours are not.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self._client.submit(function, *arguments, pure=False, **options)

    def _on_worker(self, value: Any, worker: str) -> Any:
        """A large object's futures live in its own cache, so the workers free it when we do."""
        if not isinstance(value, Remembers):
            return value
        parcel = value.remember(("parcel", self._client.id), _Parcel)
        if _is_gone(parcel.packed):
            parcel.packed = self._submit(bytes, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        parcel.copies = {at: copy for at, copy in parcel.copies.items() if at in self.workers}
        copy = parcel.copies.get(worker)
        if _is_gone(copy):
            copy = self._submit(pickle.loads, parcel.packed, workers=[worker])
            parcel.copies[worker] = copy
        return copy

    def launch(self, job: "_Job", shared: tuple[Any, ...], worker: str) -> None:
        with self._connection():
            operands = [self._on_worker(value, worker) for value in shared]
            future = self._submit(
                _nugpr_task, job.call, self.workers[worker], *operands, workers=[worker]
            )
            job.release()
            job.worker, job.future, job.attempts = worker, future, job.attempts + 1
            # `Future.result` with a timeout would abandon a slow download and begin it again.
            job.download = self._start(self._client.gather(future, asynchronous=True))


def _has_ended(future: concurrent.futures.Future[Any]) -> bool:
    concurrent.futures.wait([future], _WATCH_SECONDS)
    return future.done()


@dataclass(eq=False)
class _Job:
    call: _Call
    attempts: int = 0
    worker: str = ""
    future: Any = None
    download: Any = None

    def is_lost(self, workers: dict[str, int]) -> bool:
        """Whether the cluster failed it. An error of the task's own is a result."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if not self.download.done():
            return self.worker not in workers
        losses = (concurrent.futures.CancelledError, KilledWorker, CommClosedError)
        return self.download.cancelled() or isinstance(self.download.exception(), losses)

    def release(self) -> None:
        if self.future is not None:
            with suppress(RuntimeError):  # The client's loop is closed, so nothing is held.
                self.future.release()


class ClusterTeam:
    """See `nugpr_numba.team.Team`. Its size is that at the start, whoever dies or joins later."""

    def __init__(
        self, cluster: _Cluster, local: LocalTeam, device: str, n_jobs: int | None, is_fitting: bool
    ) -> None:
        self.backend, self.threads, self.size = local.backend, local.threads, len(cluster.workers)
        self._cluster, self._local, self._is_fitting = cluster, local, is_fitting
        self._device, self._n_jobs = device, n_jobs

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        tasks, pending = iter(tasks), deque[_Job]()
        try:
            yield from self._on_workers(function, shared, tasks, pending)
        except ClusterError:
            if self._is_fitting:
                raise
            unfinished = [job.call.task for job in pending]
            yield from self._local.map(function, shared, chain(unfinished, tasks))

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        shared = (*shared, _Vectors(self.backend.to_host(vectors)))
        tasks = [(function, part, self.size) for part in range(self.size)]
        devices, total = set(), 0.0
        for device, share in self._on_workers(_share, shared, iter(tasks), deque()):
            devices.add(device)
            total = total + share
        if len(devices) > 1:  # Their shares would overlap, and the sum would be wrong.
            raise ClusterError(
                "Some Dask workers use a GPU and some the CPU, and the two divide a product in "
                "different ways. Pass device='cpu', or use a cluster with a GPU for every worker."
            )
        return self.backend.to_device(np.asarray(total))

    def _on_workers(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        tasks: Iterator[Any],
        pending: deque[_Job],
    ) -> Iterator[Any]:
        """``pending`` always holds the tasks that were taken and are not yet answered."""
        self._cluster.refresh()
        try:
            while True:
                room = max(_TASKS_A_WORKER * len(self._cluster.workers) - len(pending), 0)
                for task in islice(tasks, room):
                    pending.append(_Job(_Call(function, task, self._device, self._n_jobs)))
                    self._assign(pending[-1], shared, pending)
                if not pending:
                    return
                self._wait_for_first(pending, shared)
                result, caught = pending[0].download.result()
                pending.popleft().release()
                for category, message in caught:
                    warn(category, message)
                yield result
        finally:
            for job in pending:
                job.release()

    def _assign(self, job: _Job, shared: tuple[Any, ...], pending: deque[_Job]) -> None:
        if job.attempts == _MOST_ATTEMPTS:
            raise ClusterError(
                f"One task lost {_MOST_ATTEMPTS} Dask workers in a row. They are most likely "
                "short of memory: each holds all of X. Their logs say why they ended."
            )
        jobs = [each for each in pending if each.download is not None]
        busy = Counter(each.worker for each in jobs if not each.download.done())
        taken = Counter(each.worker for each in jobs)
        worker = min(self._cluster.workers, key=lambda at: (busy[at], taken[at]))
        self._cluster.launch(job, shared, worker)

    def _wait_for_first(self, pending: deque[_Job], shared: tuple[Any, ...]) -> None:
        first = pending[0]
        while not _has_ended(first.download) or first.is_lost(self._cluster.workers):
            self._cluster.refresh()
            for job in pending:
                if job.is_lost(self._cluster.workers):
                    self._assign(job, shared, pending)
