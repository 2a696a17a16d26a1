"""A pool of threads for the kernels, with BLAS held to one thread while it works.

Numba's own ``prange`` is not used: depending on its threading layer, it aborts when two threads
call it, or after a fork. Results come back in order, so sums do not depend on timing.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

# Work is costed in rough floating-point operations. A smaller task does not pay for its hand-over;
# a larger one would delay Ctrl-C.
_SMALLEST_TASK, _LARGEST_TASK = 1e7, 2e9
_TASKS_PER_JOB = 16


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="nugpr")


def split(costs: np.ndarray) -> list[slice]:
    """Group consecutive items into tasks of about equal cost, whatever the number of threads."""
    if not len(costs):
        return []
    ends = np.cumsum(costs, dtype=np.float64)
    grain = min(max(ends[-1] / _TASKS_PER_JOB, _SMALLEST_TASK), _LARGEST_TASK)
    cuts = [0, *(np.flatnonzero(np.diff((ends - 0.5 * costs) // grain)) + 1), len(costs)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def split_evenly(count: int, cost: float, at_least: int = 1) -> list[slice]:
    """`split` for ``count`` items of one cost, with ``at_least`` so many in a task."""
    grain = min(max(count * cost / _TASKS_PER_JOB, _SMALLEST_TASK), _LARGEST_TASK)
    step = max(int(np.ceil(grain / max(cost, 1.0))), at_least)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def ordered_map(
    threads: int, function: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[Result]:
    if threads == 1 or len(tasks) <= 1:
        yield from map(function, tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(_pool(threads).submit(function, task))
            if len(pending) > 8 * threads:  # Bounds the memory of results that wait.
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class _BlasLimit:
    """BLAS's thread count belongs to the process, so the last holder restores the user's."""

    def __init__(self) -> None:
        self._libraries: Any = None
        self._original: Any = None
        self.forget_holders()

    def forget_holders(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._libraries is None:  # Finding them takes milliseconds, so it is done once.
                self._libraries = ThreadpoolController().select(user_api="blas")
            if not self._holders:
                self._original = self._libraries.limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders = max(self._holders - 1, 0)
                if not self._holders:
                    self._original.restore_original_limits()


blas_limit = _BlasLimit()

if hasattr(os, "register_at_fork"):  # A child inherits the pools and the lock, but no threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=blas_limit.forget_holders)
