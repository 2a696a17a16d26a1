"""Who does the work of the posterior: this process, or the workers of a cluster.

Work is given as a module-level function, so that it can be sent to another process. Its arguments
are the `LocalExecutor` of the process that runs it, then the ``shared`` objects, which are large
and never change, and then the small arguments of one task.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.parallel.caching import Remembers


class Executor(Protocol):
    @property
    def backend(self) -> Backend:
        """The backend of the calling process."""

    @property
    def threads(self) -> int:
        """The number of threads that the calling process may use for work on the host."""

    @property
    def size(self) -> int:
        """The number of workers."""

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        """Yield ``function(executor, *shared, task)`` for each task, in order.

        The arguments and the results are all in host memory, never on a GPU.
        """

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        """The sum of ``function(executor, *shared, vectors, part, parts)`` over the parts.

        The vectors and the sums are device arrays, on the backend of the process that holds them.
        """

    def on_shards(
        self,
        function: Callable[..., list[Array]],
        shared: tuple[Any, ...],
        shards: Sequence[Remembers],
        operands: Iterable[tuple[Array, ...]],
    ) -> list[list[Array]]:
        """Return ``function(executor, *shared, shard, *its operands)`` for each shard.

        A shard goes to the same worker for as long as that lives, so what it remembers need never
        move. The operands and the results are device arrays, as in `total`.
        """


@dataclass(frozen=True)
class LocalExecutor:
    backend: Backend
    threads: int
    size: int = 1

    def map(
        self, function: Callable[..., Any], shared: tuple[Any, ...], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        def work(backend: Backend, task: Any) -> Any:
            executor = self if backend is self.backend else LocalExecutor(backend, 1)
            return function(executor, *shared, task)

        return self.backend.side_by_side(work, tasks)

    def total(
        self, function: Callable[..., Array], shared: tuple[Any, ...], vectors: Array
    ) -> Array:
        return function(self, *shared, vectors, 0, 1)

    def on_shards(
        self,
        function: Callable[..., list[Array]],
        shared: tuple[Any, ...],
        shards: Sequence[Remembers],
        operands: Iterable[tuple[Array, ...]],
    ) -> list[list[Array]]:
        pairs = zip(shards, operands, strict=True)
        return [function(self, *shared, shard, *own) for shard, own in pairs]
