"""Formulas that update a set of vectors by a few numbers for each column, as a step of CG does.

A formula takes a tuple of (n, k) *vectors* of one dtype and a tuple of (k,) float64 *columns*, and
returns two such tuples. The columns that it returns must not depend on the vectors.

The CPU calls it on whole arrays. A GPU compiles it for single entries, so that the whole update is
one launch. It may therefore use only operators, `abs`, and the two functions here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Operands = tuple[Any, ...]
Formula = Callable[[Operands, Operands], tuple[Operands, Operands]]


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


def like(vector: Any, column: Any) -> Any:
    """The column in the precision of the vector."""
    return column.astype(vector.dtype, copy=False)
