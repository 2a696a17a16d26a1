"""A `Executor` made of the workers of a Dask cluster."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.errors import ClusterError, warn
from nugpr_numba.parallel.caching import Remembers
from nugpr_numba.parallel.dask.cluster import Cluster, Job, Vectors, any_ends, check_client
from nugpr_numba.parallel.dask.tasks import Call, on_shard, share_of_total
from nugpr_numba.parallel.executors import Executor, LocalExecutor

_TASKS_A_WORKER = 2  # A worker can then receive one task while it runs the other.
# Results are handed on in order. While a slow task holds that up, each worker may get so far ahead.
_RESULTS_A_WORKER = 8
_MOST_ATTEMPTS = 5  # A task that loses this many workers is likely what kills them.


@contextmanager
def cluster_executor(
    client: Any, local: LocalExecutor, device: str, n_jobs: int | None, is_fitting: bool
) -> Iterator[Executor]:
    """Provide an executor of the client's workers.

    If the cluster is not working, a fit raises `ClusterError`. Other work runs on ``local``.
    """
    check_client(client)
    executor = None
    try:
        executor = ClusterExecutor(Cluster(client), local, device, n_jobs, is_fitting)
    except ClusterError:
        if is_fitting:
            raise
    if executor is None:
        yield local
        return
    with closing(executor):
        yield executor


class ClusterExecutor:
    """A `Executor` whose size stays as it was at the start, whichever workers die or join later."""

    def __init__(
        self,
        cluster: Cluster,
        local: LocalExecutor,
        device: str,
        n_jobs: int | None,
        is_fitting: bool,
    ) -> None:
        self.backend, self.threads, self.size = local.backend, local.threads, len(cluster.workers)
        self._cluster, self._local, self._is_fitting = cluster, local, is_fitting
        self._device, self._n_jobs = device, n_jobs
        self._keepers = WeakKeyDictionary[Remembers, str]()  # This has the worker of each shard.

    def close(self) -> None:
        """Free the shards, which the traceback of a failed fit could otherwise keep for long."""
        for shard in list(self._keepers):
            self._cluster.free(shard)

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        tasks, pending = iter(tasks), deque[Job]()
        try:
            yield from self._run((self._job(function, task) for task in tasks), shared, pending)
        except ClusterError:
            if self._is_fitting:
                raise
            unfinished = [job.call.task for job in pending]
            yield from self._local.map(function, shared, chain(unfinished, tasks))

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        shared = (*shared, Vectors(self.backend.to_host(vectors)))
        jobs = (self._job(share_of_total, (function, at, self.size)) for at in range(self.size))
        devices, total = set(), 0.0
        for device, shard in self._run(jobs, shared, deque()):
            devices.add(device)
            total = total + shard
        if len(devices) > 1:  # Their shards would overlap, and the sum would be wrong.
            raise ClusterError(
                "Some Dask workers use a GPU and some the CPU, and the two divide a product in "
                "different ways. Pass device='cpu', or use a cluster with a GPU for every worker."
            )
        return self.backend.to_device(np.asarray(total))

    def on_shards(
        self,
        function: Callable[..., list[Array]],
        shared: tuple[Any, ...],
        shards: Sequence[Remembers],
        operands: Iterable[tuple[Array, ...]],
    ) -> list[list[Array]]:
        jobs = (
            self._job(on_shard, (function, self.backend.fetch(*own) if own else []), shard)
            for shard, own in zip(shards, operands, strict=True)
        )
        results = self._run(jobs, shared, deque())
        return [[self.backend.to_device(array) for array in result] for result in results]

    def _job(self, function: Callable[..., Any], task: Any, shard: Remembers | None = None) -> Job:
        return Job(Call(function, task, self._device, self._n_jobs), shard)

    def _run(
        self, jobs: Iterator[Job], shared: tuple[Any, ...], pending: deque[Job]
    ) -> Iterator[Any]:
        """Run the jobs on the workers, and yield their results in order.

        ``pending`` always holds the jobs that were taken but not yet answered, so that the caller
        can finish them itself if the cluster fails.
        """
        self._cluster.refresh()
        try:
            while True:
                while self._has_room(pending) and (job := next(jobs, None)):
                    pending.append(job)
                    self._assign(job, shared, pending)
                if not pending:
                    return
                first = pending[0]
                if not first.download.done() or first.is_lost(self._cluster.workers):
                    self._wait(pending, shared)
                    continue
                result, caught = first.download.result()
                pending.popleft().release()
                for category, message in caught:
                    warn(category, message)
                yield result
        finally:
            for job in pending:
                job.release()

    def _has_room(self, pending: deque[Job]) -> bool:
        workers, running = len(self._cluster.workers), sum(job.is_running for job in pending)
        return running < _TASKS_A_WORKER * workers and len(pending) < _RESULTS_A_WORKER * workers

    def _wait(self, pending: deque[Job], shared: tuple[Any, ...]) -> None:
        """Wait until a job ends, or for a moment, and give the jobs that were lost to others."""

        def lost() -> list[Job]:
            return [job for job in pending if job.is_lost(self._cluster.workers)]

        first, *others = pending
        awaited = [first.download, *(job.download for job in others if job.is_running)]
        if not any_ends(awaited) or lost():
            self._cluster.refresh()
            for job in lost():
                self._assign(job, shared, pending)

    def _assign(self, job: Job, shared: tuple[Any, ...], pending: deque[Job]) -> None:
        if job.attempts == _MOST_ATTEMPTS:
            raise ClusterError(
                f"One task lost {_MOST_ATTEMPTS} Dask workers in a row. They are most likely "
                "short of memory: each holds all of X, and a shard of the preconditioner. Their "
                "logs say why they ended."
            )
        worker = self._idlest(pending) if job.shard is None else self._keeper(job.shard)
        self._cluster.launch(job, shared, worker)

    def _idlest(self, pending: deque[Job]) -> str:
        busy = Counter(job.worker for job in pending if job.is_running)
        taken = Counter(job.worker for job in pending)
        return min(self._cluster.workers, key=lambda at: (busy[at], taken[at]))

    def _keeper(self, shard: Remembers) -> str:
        """Return the worker that has this shard. A new or lost one goes to who has the fewest."""
        if self._keepers.get(shard) not in self._cluster.workers:
            kept = Counter(self._keepers.values())
            self._keepers[shard] = min(self._cluster.workers, key=kept.__getitem__)
        return self._keepers[shard]
