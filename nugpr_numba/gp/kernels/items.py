"""Kernels on items that are not rows of numbers, such as strings.

The rest of the package knows only rows of numbers. So each training item becomes a row that holds
its position, and a wrapper around the kernel looks the items up again.
"""

from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from nugpr_numba.gp.kernels.python import why_uncompiled


def as_items(kernel: Any, X: Any) -> np.ndarray | None:
    """Return X as one column of objects, if it is no table of numbers and the kernel takes it."""
    if not isinstance(kernel, sk.Kernel) or kernel.requires_vector_input:
        return None
    try:
        table = np.asarray(X)
        if table.ndim == 0 or (table.ndim == 2 and table.dtype.kind in "fiub"):
            return None
    except ValueError:  # The items differ in length.
        table = X
    return column_of(table) if why_uncompiled(kernel, 1) else None


def column_of(items: Any) -> np.ndarray:
    if isinstance(items, str) or not hasattr(items, "__len__") or not len(items):
        raise ValueError(f"X must be a sequence of at least one item, not {items!r}.")
    items = np.asarray(items) if hasattr(items, "columns") else items
    return np.fromiter(items, object, len(items))[:, None]


def stacked(column: np.ndarray) -> np.ndarray:
    """Return the items in the array that scikit-learn would hand to a kernel."""
    try:
        return np.array(column[:, 0].tolist())
    except ValueError:
        return column[:, 0]


class OnItems(sk.Kernel):
    """Takes a column of positions in ``items``, or a column of new items, which are objects."""

    def __init__(self, kernel: sk.Kernel, items: np.ndarray) -> None:
        self.kernel, self.items = kernel, items

    def _looked_up(self, X: np.ndarray) -> np.ndarray:
        return stacked(X if X.dtype == object else self.items[X[:, 0].astype(int)])

    def __call__(self, X: np.ndarray, Y: Any = None, eval_gradient: bool = False) -> Any:
        others = None if Y is None else self._looked_up(Y)
        return self.kernel(self._looked_up(X), others, eval_gradient=eval_gradient)

    def diag(self, X: np.ndarray) -> np.ndarray:
        return self.kernel.diag(self._looked_up(X))

    def is_stationary(self) -> bool:
        return False

    @property
    def hyperparameters(self) -> list[sk.Hyperparameter]:
        return self.kernel.hyperparameters

    @property
    def bounds(self) -> np.ndarray:
        return self.kernel.bounds

    @property
    def theta(self) -> np.ndarray:
        return self.kernel.theta

    @theta.setter
    def theta(self, theta: np.ndarray) -> None:
        self.kernel.theta = theta


def items_of(kernel: sk.Kernel) -> np.ndarray | None:
    """Return the training items of a learned kernel, which may have gained a noise term."""
    first = kernel.k1 if type(kernel) is sk.Sum else kernel
    return first.items if isinstance(first, OnItems) else None


def with_items(kernel: sk.Kernel, items: np.ndarray | None) -> sk.Kernel:
    """Return a learned kernel on other items, or with None the user's own kernel again."""
    if type(kernel) is sk.Sum and isinstance(kernel.k1, OnItems):
        return with_items(kernel.k1, items) + kernel.k2
    if not isinstance(kernel, OnItems):
        return kernel
    return kernel.kernel if items is None else OnItems(kernel.kernel, items)
