"""A `Team` made of the workers of a Dask cluster."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.errors import ClusterError, warn
from nugpr_numba.teams.dask.cluster import Cluster, Job, Vectors, check_client, has_ended
from nugpr_numba.teams.dask.tasks import Call, share_of_total
from nugpr_numba.teams.team import LocalTeam, Team

_TASKS_A_WORKER = 2  # A worker can then receive one task while it runs the other.
_MOST_ATTEMPTS = 5  # A task that loses this many workers is likely what kills them.


@contextmanager
def cluster_team(
    client: Any, local: LocalTeam, device: str, n_jobs: int | None, is_fitting: bool
) -> Iterator[Team]:
    """Provide a team of the client's workers.

    If the cluster is not working, a fit raises `ClusterError`. Other work runs on ``local``.
    """
    check_client(client)
    team: Team
    try:
        team = ClusterTeam(Cluster(client), local, device, n_jobs, is_fitting)
    except ClusterError:
        if is_fitting:
            raise
        team = local
    yield team


class ClusterTeam:
    """A `Team` whose size stays as it was at the start, whichever workers die or join later."""

    def __init__(
        self, cluster: Cluster, local: LocalTeam, device: str, n_jobs: int | None, is_fitting: bool
    ) -> None:
        self.backend, self.threads, self.size = local.backend, local.threads, len(cluster.workers)
        self._cluster, self._local, self._is_fitting = cluster, local, is_fitting
        self._device, self._n_jobs = device, n_jobs

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        tasks, pending = iter(tasks), deque[Job]()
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
        shared = (*shared, Vectors(self.backend.to_host(vectors)))
        tasks = [(function, part, self.size) for part in range(self.size)]
        devices, total = set(), 0.0
        for device, share in self._on_workers(share_of_total, shared, iter(tasks), deque()):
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
        pending: deque[Job],
    ) -> Iterator[Any]:
        """Run the tasks on the workers, and yield their results in order.

        ``pending`` always holds the tasks that were taken but not yet answered, so that the caller
        can finish them itself if the cluster fails.
        """
        self._cluster.refresh()
        try:
            while True:
                room = max(_TASKS_A_WORKER * len(self._cluster.workers) - len(pending), 0)
                for task in islice(tasks, room):
                    pending.append(Job(Call(function, task, self._device, self._n_jobs)))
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

    def _assign(self, job: Job, shared: tuple[Any, ...], pending: deque[Job]) -> None:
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

    def _wait_for_first(self, pending: deque[Job], shared: tuple[Any, ...]) -> None:
        first = pending[0]
        while not has_ended(first.download) or first.is_lost(self._cluster.workers):
            self._cluster.refresh()
            for job in pending:
                if job.is_lost(self._cluster.workers):
                    self._assign(job, shared, pending)
