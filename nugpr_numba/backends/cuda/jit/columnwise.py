"""A CUDA kernel for each formula that is given to `Backend.columnwise`."""

from functools import cache
from typing import Any

from nugpr_numba.backends.columnwise import Formula, Operands
from nugpr_numba.backends.cuda.jit.common import (
    cuda,
    device_function,
    kernel,
    own_column,
    own_row,
    rebound,
    uint32,
)
from nugpr_numba.backends.cuda.jit.families import constant

MOST_OPERANDS = 4  # A formula may take this many vectors, and this many columns.

# `columnwise_for` sets these three in its copy of the CUDA kernel.
FORMULA: Any = None
VECTORS = COLUMNS = 0


@device_function
def _select(condition: bool, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


@device_function
def _entries(arrays: Operands, at: Any) -> Operands:
    """An entry of each array. The last is repeated, because a tuple needs a fixed length."""
    last = len(arrays) - 1
    return arrays[0][at], arrays[min(1, last)][at], arrays[min(2, last)][at], arrays[last][at]


def columnwise(
    vectors: Operands, columns: Operands, new_vectors: Operands, new_columns: Operands
) -> None:
    """It runs in a `launch.lane_block`, and each thread takes several rows of one column."""
    row, column = own_row(), own_column()
    if column >= vectors[0].shape[1]:
        return
    numbers = _entries(columns, column)[:COLUMNS]
    while row < vectors[0].shape[0]:
        at = uint32(row), column
        of_vectors, of_columns = FORMULA(_entries(vectors, at)[:VECTORS], numbers)
        for each in range(len(new_vectors)):
            new_vectors[each][at] = of_vectors[each]
        if row == 0:
            for each in range(len(new_columns)):
                new_columns[each][column] = of_columns[each]
        row += cuda.gridDim.x * cuda.blockDim.y


@cache
def columnwise_for(formula: Formula, vectors: int, columns: int) -> Any:
    assert vectors <= MOST_OPERANDS and columns <= MOST_OPERANDS
    on_device = device_function(rebound(formula, select=_select, like=constant))
    copy = rebound(columnwise, FORMULA=on_device, VECTORS=vectors, COLUMNS=columns)
    copy.__name__ = formula.__name__.lstrip("_")
    code = formula.__code__
    return kernel(copy, repr((code.co_code, code.co_consts, code.co_names)))
