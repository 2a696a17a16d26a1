"""A function of rows, mapped lazily over a Dask array or frame. This module imports Dask."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from nugpr_numba.parallel.dask.predictions import Predictions


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A collection, cut along its rows."""

    keys: list[list[Any]]  # Each block of rows has a key for each of its chunks of columns.
    lengths: tuple[float, ...]  # These are NaN where Dask does not know them.
    source: Any  # The graph of this collection holds the keys.

    @classmethod
    def of(cls, table: Any) -> "_Blocks":
        if isinstance(table, da.Array):
            keys: list[Any] = [row if table.ndim > 1 else [row] for row in table.__dask_keys__()]
            return cls(keys, table.chunks[0], table)
        # Dask's full optimisation merges partitions, and the answer would no longer fit the frame.
        parts = table.simplify().to_delayed(optimize_graph=False)
        return cls([[part.key] for part in parts], (math.nan,) * len(parts), parts[0])

    def beside(self, name: str, values: Any) -> "_Blocks":
        """Cut values, of which each row has one, into the same blocks as these."""
        values = values if dask.is_dask_collection(values) else np.asarray(values)
        if values.shape[1:] not in ((), (1,)) or not values.ndim:
            raise ValueError(f"{name} must have one value a row, not shape {values.shape}.")
        rows, count = sum(self.lengths), values.shape[0]
        if isinstance(rows, int) and isinstance(count, int):
            if count != rows:
                raise ValueError(f"X has {rows} rows, and {name} has {count}.")
            return _Blocks.of(da.asarray(values).rechunk({0: self.lengths}))
        own = _Blocks.of(values) if dask.is_dask_collection(values) else None
        if own is not None and len(own.keys) == len(self.keys):
            return own
        raise ValueError(
            f"Dask does not know the lengths of the blocks, so {name} must be one number, or a "
            "Dask array or series in the same blocks as X."
        )


def _answer_block(
    function: Callable[..., np.ndarray], empty: np.ndarray, number: int, *tables: list[Any]
) -> np.ndarray:
    X, *others = (chunks[0] if len(chunks) == 1 else np.hstack(chunks) for chunks in tables)
    if not any(map(len, (X, *others))):
        return empty
    try:
        return function(X, *others)
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about block {number} of X, in which the rows count from 0.")
        raise


def map_rows(
    function: Callable[..., np.ndarray], example: np.ndarray, X: Any, by_row: dict[str, Any]
) -> Predictions:
    """Return ``function(X, *by_row.values())``, with a chunk for each block of the rows of X.

    ``example`` is its answer for some rows. The function may be large, so it has a key of its own
    in the graph, which all blocks share. The names are random, so that Dask need not hash it.
    """
    tables, token, empty = [_Blocks.of(X)], uuid.uuid4().hex, example[:0]
    tables += [tables[0].beside(name, values) for name, values in by_row.items()]
    shared = dask.delayed(function, name=f"nugpr-model-{token}", traverse=False)
    name, corner = f"nugpr-predict-{token}", (0,) * (example.ndim - 1)
    tasks: dict[Any, Any] = {
        (name, number, *corner): (_answer_block, shared.key, empty, number, *keys)
        for number, keys in enumerate(zip(*(table.keys for table in tables), strict=True))
    }
    sources = [shared, *(table.source for table in tables)]
    graph = HighLevelGraph.from_collections(name, tasks, sources)
    chunks = (tables[0].lengths, *((size,) for size in example.shape[1:]))
    return Predictions(graph, name, chunks, meta=empty)
