"""What a Dask worker runs."""

import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends import select_backend, thread_count
from nugpr_numba.parallel.executors import LocalExecutor

# Tasks must not overlap: each uses all of its worker's threads, and changes the warning filters,
# which the whole process shares.
_one_task_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class Call:
    function: Callable[..., Any]
    task: Any
    device: str
    n_jobs: int | None


def unpack(packed: bytes) -> Any:
    """Unpickle a shared object on a worker.

    Unpickling imports modules of the package. If two threads of a new worker did that at once,
    they could deadlock.
    """
    with _one_task_at_a_time:
        return pickle.loads(packed)


def nugpr_task(call: Call, threads: int, *shared: Any) -> tuple[Any, list[tuple[Any, str]]]:
    """Run one call on a worker. Return its result, and the warnings that it raised."""
    # An unset n_jobs means all cores here. Its usual default follows OMP_NUM_THREADS, which Dask
    # sets to 1 on every worker.
    threads = min(threads, thread_count(call.n_jobs or -1))
    with _one_task_at_a_time:
        executor = LocalExecutor(select_backend(call.device, threads), threads)
        with warnings.catch_warnings(record=True) as caught, executor.backend.session():
            warnings.simplefilter("always")
            result = call.function(executor, *shared, call.task)
    return result, [(each.category, str(each.message)) for each in caught]


def share_of_total(executor: LocalExecutor, *arguments: Any) -> tuple[str, np.ndarray]:
    *shared, vectors, (function, part, parts) = arguments
    shard = function(executor, *shared, executor.backend.to_device(vectors), part, parts)
    return executor.backend.name, executor.backend.to_host(shard)


def on_shard(executor: LocalExecutor, *arguments: Any) -> list[np.ndarray]:
    *shared, (function, operands) = arguments
    return executor.backend.fetch(
        *function(executor, *shared, *map(executor.backend.to_device, operands))
    )
