"""Questions about any number of rows, cut into chunks that an executor answers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.conditioning import most_points
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.interface import Posterior
from nugpr_numba.gp.posterior.trend import without_trend
from nugpr_numba.parallel.executors import Executor, LocalExecutor


def _answer(executor: LocalExecutor, posterior: Posterior, question: str, *arguments: Any) -> Any:
    with executor.backend.annotate("predict"):
        return getattr(posterior, question)(executor, *arguments)


def _gather(
    executor: Executor,
    shared: tuple[Any, ...],
    count: int,
    step: int,
    order: np.ndarray | None,
    task: Callable[[Any], np.ndarray],
) -> list[np.ndarray]:
    """Put each chunk's answers in their place, so that only the result grows with the rows."""
    # Every worker gets as many chunks. With three for two workers, one would idle half the time.
    chunks: list[Any] = spans(count, step, min(executor.size, -(-count // 64)))
    if order is not None:
        chunks = [order[chunk] for chunk in chunks]
    results: list[np.ndarray] = []
    for chunk, answers in zip(
        chunks, executor.map(_answer, shared, map(task, chunks)), strict=True
    ):
        results = results or [np.empty((count, *answer.shape[1:])) for answer in answers]
        for result, answer in zip(results, answers, strict=True):
            result[chunk] = answer
    return results


def _local_order(executor: Executor, solution: Solution, X: np.ndarray) -> np.ndarray | None:
    """Return an order of X in which near rows come together, or None if that would not help.

    With many training rows, a chunk from all over would need the features of most of them.
    """
    system, posterior = solution.system, without_trend(solution.posterior)
    if not isinstance(posterior, FullScalePosterior) or len(X) <= posterior.chunk_rows(
        system, True
    ):
        return None
    if len(system) <= most_points(executor.backend, posterior.inducing) // 2:
        return None
    ranks = [
        system.search.rough_rank(system.space.transform(X[some])) for some in spans(len(X), 65536)
    ]
    return np.argsort(np.concatenate(ranks), kind="stable")


def at_points(
    executor: Executor, solution: Solution, question: str, X: np.ndarray, with_variance: bool
) -> list[np.ndarray]:
    """Ask `Posterior.moments` or `Posterior.gradients`, as ``question`` says."""
    shared = (solution.posterior, question, solution.system, with_variance)
    step = solution.posterior.chunk_rows(solution.system, with_variance)
    return _gather(
        executor, shared, len(X), step, _local_order(executor, solution, X), X.__getitem__
    )


def leave_one_out(
    executor: Executor, solution: Solution, rows: np.ndarray | None = None
) -> list[np.ndarray]:
    """Ask `Posterior.leave_one_out` about these training rows, or about all of them."""
    system, shared = solution.system, (solution.posterior, "leave_one_out", solution.system)
    step = solution.posterior.chunk_rows(system, True)
    if rows is not None:
        return _gather(executor, shared, len(rows), step, None, rows.__getitem__)
    return _gather(executor, shared, len(system), step, system.search.path, np.asarray)


def covariance(executor: Executor, solution: Solution, X: np.ndarray) -> np.ndarray:
    """Return the covariance of X, made exactly symmetric and with no negative variance."""
    matrix = _answer(
        LocalExecutor(executor.backend, executor.threads),
        solution.posterior,
        "covariance",
        solution.system,
        X,
    )
    for rows in spans(len(X), 256):  # This works in place, as the matrix may fill the memory.
        mean = (matrix[rows, : rows.stop] + matrix[: rows.stop, rows].T) / 2
        matrix[rows, : rows.stop], matrix[: rows.stop, rows] = mean, mean.T
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0.0))
    return matrix
