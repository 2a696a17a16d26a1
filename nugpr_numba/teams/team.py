"""Who does the work of the posterior: this process, or the workers of a cluster.

A task is a module-level function. It is given the `LocalTeam` of the process that runs it, then
the ``shared`` objects, which are large and never change, then its own small arguments.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from nugpr_numba.backends.interface import Array, Backend


class Team(Protocol):
    @property
    def backend(self) -> Backend:
        """That of the calling process."""

    @property
    def threads(self) -> int:
        """For work on the host, in the calling process."""

    @property
    def size(self) -> int:
        """The number of workers."""

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        """``function(team, *shared, task)`` for each task, in order. All of it is host data."""

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        """The sum of ``function(team, *shared, vectors, part, parts)`` over the parts.

        Vectors and sums are on the backend of whichever process holds them.
        """


@dataclass(frozen=True)
class LocalTeam:
    backend: Backend
    threads: int
    size: int = 1

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        return (function(self, *shared, task) for task in tasks)

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        return function(self, *shared, vectors, 0, 1)
