"""A pool of threads for the compiled functions, with BLAS held to one thread while it works.

Numba's own ``prange`` is not used: depending on its threading layer, it aborts when two threads
call it, or after a fork. Results come back in order, so sums do not depend on timing.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from nugpr_numba.runtime.slicing import fixed_spans

Task = TypeVar("Task")
Result = TypeVar("Result")

# The cost of work is a rough count of floating-point operations. A task below this range is not
# worth handing to another thread, and one above it would delay Ctrl-C.
_SMALLEST_TASK, _LARGEST_TASK = 1e7, 2e9
_TASKS_PER_JOB = 16


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        threads, thread_name_prefix="nugpr", initializer=blas_limit.limit_pool_thread
    )


def split(costs: np.ndarray) -> list[slice]:
    """Group consecutive items into tasks of about equal cost, whatever the number of threads."""
    if not len(costs):
        return []
    ends = np.cumsum(costs, dtype=np.float64)
    grain = min(max(ends[-1] / _TASKS_PER_JOB, _SMALLEST_TASK), _LARGEST_TASK)
    cuts = [0, *(np.flatnonzero(np.diff((ends - 0.5 * costs) // grain)) + 1), len(costs)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]


def split_evenly(count: int, cost: float, at_least: int = 1) -> list[slice]:
    """Like `split`, for ``count`` items of equal cost.

    Every task but the last holds ``at_least`` items or more.
    """
    grain = min(max(count * cost / _TASKS_PER_JOB, _SMALLEST_TASK), _LARGEST_TASK)
    return fixed_spans(count, max(int(np.ceil(grain / max(cost, 1.0))), at_least))


def ordered_map(
    threads: int, function: Callable[[Task], Result], tasks: Iterable[Task], ahead: int = 8
) -> Iterator[Result]:
    """Yield each task's result. At most ``ahead`` of them wait in memory for each thread."""
    if threads == 1 or (isinstance(tasks, Sized) and len(tasks) <= 1):
        yield from map(function, tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(_pool(threads).submit(function, task))
            if len(pending) > ahead * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class _BlasLimit:
    """Holds BLAS to one thread while any caller, or *holder*, is inside `held`.

    In most builds of BLAS the thread count belongs to the whole process, so the user's count is
    restored only when the last holder leaves.

    threadpoolctl lets only the thread that set OpenBLAS's limit lift it, but the last holder to
    leave may not be the one that came first. So a dedicated thread both sets and lifts the limit.
    """

    def __init__(self) -> None:
        self.forget_holders()

    def forget_holders(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()
        self._keeper = ThreadPoolExecutor(1, thread_name_prefix="nugpr-blas")

    @cached_property
    def _libraries(self) -> Any:
        """The loaded BLAS libraries. Finding them takes milliseconds, so it is done only once."""
        return ThreadpoolController().select(user_api="blas")

    def _limit(self) -> AbstractContextManager[Any]:
        is_limited = all(each.num_threads == 1 for each in self._libraries.lib_controllers)
        return nullcontext() if is_limited else self._libraries.limit(limits=1)

    def limit_pool_thread(self) -> None:
        """Limit a new thread of the pool for the rest of its life.

        This matters where each thread has a count of its own, as with a BLAS built on OpenMP.
        """
        if self._holders:
            self._limit()

    @contextmanager
    def held(self) -> Iterator[None]:
        try:
            with self._lock:
                self._holders += 1
                if self._holders == 1:
                    self._keeper.submit(lambda: self._undo.enter_context(self._limit())).result()
            # The keeper's limit may not have reached this thread: the count may be per thread, or
            # the user may hold a limit of their own.
            with self._limit():
                yield
        finally:
            with self._lock:
                self._holders = max(self._holders - 1, 0)
                if not self._holders:
                    self._keeper.submit(self._undo.close).result()


blas_limit = _BlasLimit()

# A forked child inherits the pools and the lock but none of the threads, so it starts afresh.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=blas_limit.forget_holders)
