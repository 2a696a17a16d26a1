"""What a Dask worker runs."""

import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends import select_backend, thread_count
from nugpr_numba.parallel.executors import LocalTeam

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
        team = LocalTeam(select_backend(call.device, threads), threads)
        with warnings.catch_warnings(record=True) as caught, team.backend.session():
            warnings.simplefilter("always")
            result = call.function(team, *shared, call.task)
    return result, [(each.category, str(each.message)) for each in caught]


def share_of_total(team: LocalTeam, *arguments: Any) -> tuple[str, np.ndarray]:
    *shared, vectors, (function, part, parts) = arguments
    share = function(team, *shared, team.backend.to_device(vectors), part, parts)
    return team.backend.name, team.backend.to_host(share)


def on_share(team: LocalTeam, *arguments: Any) -> list[np.ndarray]:
    *shared, (function, operands) = arguments
    return team.backend.fetch(*function(team, *shared, *map(team.backend.to_device, operands)))
