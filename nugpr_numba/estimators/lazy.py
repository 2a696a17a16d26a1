"""Predictions on a Dask array or frame, which are worked out only when they are computed."""

import copy
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.utils import get_tags

from nugpr_numba._utils import memory

_Method = TypeVar("_Method", bound=Callable[..., Any])
_COLLECTIONS = (("dask.array", "Array"), ("dask.dataframe", "DataFrame"))


def lazy_on_dask(method: _Method) -> _Method:
    """Let a method that answers for each row of ``X`` return Dask arrays when ``X`` is Dask's."""

    @wraps(method)
    def dispatch(self: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
        if type(X) is np.ndarray or not _is_dask_table(X) or _takes_items(self):
            return method(self, X, *arguments, **keywords)
        call = inspect.signature(method).bind(self, X, *arguments, **keywords)
        options = dict(list(call.arguments.items())[2:])
        if options.get("return_cov"):
            _require_room_for_covariance(X)
            return method(self, X, **options)
        return _lazily(self, dispatch, X, options)

    return cast(_Method, dispatch)


def _is_dask_table(X: Any) -> bool:
    """Whoever has a Dask object has imported its module, so this never needs to import one."""
    return hasattr(type(X), "__dask_graph__") and any(
        isinstance(X, getattr(sys.modules.get(module), name, ())) for module, name in _COLLECTIONS
    )


def _takes_items(estimator: Any) -> bool:
    """Whether the kernel is on objects of any kind, of which no example can be made up."""
    if "_model" in vars(estimator):
        return getattr(estimator._model, "items", None) is not None
    return not getattr(getattr(estimator, "kernel", None), "requires_vector_input", True)


def _require_room_for_covariance(X: Any) -> None:
    """A covariance ties every row to every other, so it is computed at once, from all of X."""
    if isinstance(rows := X.shape[0], int):
        purpose = f"The covariance of {rows:,} rows (return_cov=True), which cannot be lazy,"
        memory.require(8.0 * rows**2, purpose, "Use return_std=True, or fewer rows.")


def _made_up_row(estimator: Any, X: Any) -> Any:
    """Return one row with the columns of X. An empty cell suits every kind of column."""
    fill: Any = np.nan if get_tags(estimator).input_tags.allow_nan else 0.0
    known = getattr(estimator, "X_train_", None)
    if known is not None and known.shape[1:] == X.shape[1:]:  # Zero might earn a warning.
        fill = known[:1]
    if hasattr(X, "columns"):
        return sys.modules["pandas"].DataFrame(fill, index=[0], columns=X.columns)
    expected = getattr(estimator, "n_features_in_", 1)
    return np.full([1, *(expected if np.isnan(size) else size for size in X.shape[1:])], fill)


@dataclass(frozen=True, eq=False)
class _Question:
    """A call of an estimator's method, which lacks only the rows."""

    estimator: Any
    method: Callable[..., Any]  # A subclass may override its name, and must not act twice.
    options: dict[str, Any]

    def __call__(self, X: Any, exposure: Any = None) -> np.ndarray:
        """A mean and a std come back side by side, along a new last axis."""
        options = self.options if exposure is None else self.options | {"exposure": exposure}
        answer = self.method(self.estimator, X, **options)
        return np.stack(answer, axis=-1) if isinstance(answer, tuple) else answer


def _lazily(estimator: Any, method: Callable[..., Any], X: Any, options: dict[str, Any]) -> Any:
    from nugpr_numba.parallel.dask.rows import map_rows

    # The copy keeps today's model through a later fit. Dask already shares out the blocks, so the
    # work on one block must not go to the cluster again.
    estimator = copy.copy(estimator)
    estimator.client = None
    options = dict(options)
    exposure, by_row = options.get("exposure"), {}
    if exposure is not None and not np.isscalar(exposure):
        by_row["exposure"] = options.pop("exposure")

    # One row shows the shape of the answer, and raises now what wrong columns or arguments would
    # raise later. A std has the shape of the mean, and can cost far more, so it is left out.
    with_std = options.get("return_std", False)
    trial = _Question(estimator, method, options | ({"return_std": False} if with_std else {}))
    example = trial(_made_up_row(estimator, X), 1.0 if by_row else None)
    if with_std:
        example = np.stack([example, example], axis=-1)
    answers = map_rows(_Question(estimator, method, options), example, X, by_row)
    return (answers[..., 0], answers[..., 1]) if with_std else answers
