"""Holds BLAS to one thread while we work, so that its threads do not fight with ours."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController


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

# A forked child inherits the lock but none of the threads, so it starts afresh.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=blas_limit.forget_holders)
