"""What a Dask worker runs."""

import pickle
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nugpr_numba.backends import select_backend, thread_count
from nugpr_numba.teams.team import LocalTeam

# A task uses all of its worker's threads, and the filters of warnings belong to the process.
_one_task_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class Call:
    function: Callable[..., Any]
    task: Any
    device: str
    n_jobs: int | None


def unpack(packed: bytes) -> Any:
    """Naming this function imports the whole package first.

    With `pickle.loads` itself as the task, two threads of a new worker would import different
    modules of it at once, and deadlock.
    """
    return pickle.loads(packed)


def nugpr_task(call: Call, threads: int, *shared: Any) -> tuple[Any, list[tuple[Any, str]]]:
    """What a worker runs. Returns the result, and the warnings that were raised."""
    # Not the default of n_jobs, since Dask gives every worker OMP_NUM_THREADS=1.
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
