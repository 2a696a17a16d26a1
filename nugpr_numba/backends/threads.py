"""A pool of threads for NumPy and compiled code, with BLAS held to one thread while it works.

Numba's own ``prange`` is not used: depending on its threading layer, it aborts when two threads
call it, or after a fork. Results come back in order, so sums do not depend on timing.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from nugpr_numba._utils.slicing import fixed_spans
from nugpr_numba.backends.blas import blas_limit

Task = TypeVar("Task")
Result = TypeVar("Result")

# The cost of work is a rough count of floating-point operations. A task below this range is not
# worth handing to another thread, and one above it would delay Ctrl-C.
_SMALLEST_TASK, _LARGEST_TASK = 4e7, 2e9
_TASKS_PER_JOB = 16


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        threads, thread_name_prefix="nugpr", initializer=blas_limit.limit_pool_thread
    )


class Spares:
    """Scratch space that tasks hand on to each other, since fresh memory costs page faults."""

    def __init__(self) -> None:
        self._idle: list[Any] = []

    @contextmanager
    def borrowed(self, make: Callable[[], Any]) -> Iterator[Any]:
        try:
            item = self._idle.pop()
        except IndexError:
            item = make()
        yield item
        self._idle.append(item)


def _grain(total: float) -> float:
    """The cost of a task. A small job gets 2, 4 or 8 of them, which threads can share evenly."""
    tasks = min(2 ** int(math.log2(max(total / _SMALLEST_TASK, 1.0))), _TASKS_PER_JOB)
    return min(max(total, 1.0) / tasks, _LARGEST_TASK)


def split(costs: np.ndarray) -> list[slice]:
    """Group consecutive items into tasks of about equal cost, whatever the number of threads."""
    if not len(costs):
        return []
    ends = np.cumsum(costs, dtype=np.float64)
    grain = _grain(ends[-1])
    cuts = [0, *(np.flatnonzero(np.diff((ends - 0.5 * costs) // grain)) + 1), len(costs)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def split_evenly(count: int, cost: float, at_least: int = 1) -> list[slice]:
    """Like `split`, for ``count`` items of equal cost.

    Every task but the last holds ``at_least`` items or more.
    """
    cost = max(cost, 1.0)
    return fixed_spans(count, max(math.ceil(_grain(count * cost) / cost), at_least))


def ordered_map(
    threads: int, function: Callable[[Task], Result], tasks: Iterable[Task], ahead: int = 8
) -> Iterator[Result]:
    """Yield each task's result. At most ``ahead`` of them wait in memory for each thread."""
    if threads == 1 or (isinstance(tasks, Sized) and len(tasks) <= 1):
        yield from map(function, tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        if isinstance(tasks, Sized) and len(tasks) <= threads:
            # The caller takes the first task, since a thread is slow to wake beside so short a job.
            first, *others = tasks
            pending.extend(_pool(threads).submit(function, task) for task in others)
            yield function(first)
            tasks = ()
        for task in tasks:
            pending.append(_pool(threads).submit(function, task))
            if len(pending) > ahead * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


# A forked child inherits the pools but none of the threads, so it starts afresh.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
