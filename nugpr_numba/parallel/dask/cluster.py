"""The caller's side of a Dask cluster: its workers, their copies of the data, and their jobs.

Three habits of Dask shape this module. Scattered data dies with its worker, so data travels as the
argument of a task, which the scheduler can run again. Spare replicas are dropped, caches and all,
so each worker unpacks a copy under a key of its own. And a task that is tied to a dead worker waits
for ever, so the caller watches the workers and hands such tasks to others.
"""

import asyncio
import concurrent.futures
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nugpr_numba.errors import ClusterError
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.dask.tasks import Call, nugpr_task, unpack

_WATCH_SECONDS = 0.25


def check_client(client: Any) -> None:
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


@dataclass(eq=False)
class _Parcel:
    """The Dask futures of one large object: its pickle, and each worker's unpacked copy."""

    packed: Any = None
    copies: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Vectors(Remembers):
    """Wraps an array as a shared object, so that the caller sends it once for all the workers."""

    values: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.values,)


def _is_gone(future: Any) -> bool:
    return future is None or future.status in ("cancelled", "error")


def _release(future: Any) -> None:
    if future is not None:
        # This fails only if the client's event loop is closed, and then nothing is held.
        with suppress(RuntimeError):
            future.release()


class Cluster:
    """Wraps a Dask client, and raises `ClusterError` where Dask's own calls would wait for ever."""

    def __init__(self, client: Any) -> None:
        import dask

        self._client = client
        timeout = dask.config.get("distributed.comm.timeouts.connect")
        self._patience = dask.utils.parse_timedelta(timeout)
        # This maps each worker's address to its number of threads.
        self.workers = self._running_workers()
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
        """Raise `ClusterError` if the client closes or loses its scheduler during a call.

        Dask itself raises errors of many different kinds when that happens.
        """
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
        """Ask the scheduler for the running workers, and the threads of each.

        `Client.nthreads` would also count paused workers, which start no task.
        """
        with self._connection():
            reply = self._start(self._client.scheduler.ncores_running())
            deadline = time.monotonic() + self._patience
            while not any_ends([reply]) and time.monotonic() < deadline:
                self._check_open()
            return reply.result(0)

    def refresh(self) -> None:
        """Update the list of workers. If there are none, wait a while for Dask to restart one."""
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
        """Return a future of the worker's copy of a large object. A small one is returned as it is.

        The futures are kept in the object's own cache, so the workers free their copies when the
        caller frees the object.
        """
        if not isinstance(value, Remembers):
            return value
        parcel = value.remember(("parcel", self._client.id), _Parcel)
        if _is_gone(parcel.packed):
            parcel.packed = self._submit(bytes, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        parcel.copies = {at: copy for at, copy in parcel.copies.items() if at in self.workers}
        copy = parcel.copies.get(worker)
        if _is_gone(copy):
            copy = self._submit(unpack, parcel.packed, workers=[worker])
            parcel.copies[worker] = copy
        return copy

    def free(self, value: Remembers) -> None:
        """Let the workers drop their copies of a large object, though the caller still has it."""
        parcel = value.remember(("parcel", self._client.id), _Parcel)
        for future in (parcel.packed, *parcel.copies.values()):
            _release(future)
        parcel.packed, parcel.copies = None, {}

    def launch(self, job: "Job", shared: tuple[Any, ...], worker: str) -> None:
        with self._connection():
            values = shared if job.shard is None else (*shared, job.shard)
            operands = [self._on_worker(value, worker) for value in values]
            future = self._submit(
                nugpr_task, job.call, self.workers[worker], *operands, workers=[worker]
            )
            job.release()
            job.worker, job.future, job.attempts = worker, future, job.attempts + 1
            # `Future.result` with a timeout would abandon a slow download and begin it again.
            job.download = self._start(self._client.gather(future, asynchronous=True))


def any_ends(futures: list[concurrent.futures.Future[Any]]) -> bool:
    """Wait until one of the futures ends, but only until it is time to look at the workers."""
    ended, _ = concurrent.futures.wait(futures, _WATCH_SECONDS, concurrent.futures.FIRST_COMPLETED)
    return bool(ended) or any(future.cancelled() for future in futures)


@dataclass(eq=False)
class Job:
    call: Call
    shard: Remembers | None = None  # It follows the shared objects among the arguments.
    attempts: int = 0
    worker: str = ""
    future: Any = None
    download: Any = None

    @property
    def is_running(self) -> bool:
        return self.download is not None and not self.download.done()

    def is_lost(self, workers: dict[str, int]) -> bool:
        """Whether the cluster lost this job. An error that the task itself raised is not a loss."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if not self.download.done():
            return self.worker not in workers
        losses = (concurrent.futures.CancelledError, KilledWorker, CommClosedError)
        return self.download.cancelled() or isinstance(self.download.exception(), losses)

    def release(self) -> None:
        _release(self.future)
