"""The Dask array that a lazy prediction returns. This module imports Dask."""

from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np

_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor"
_SPECIAL = "getitem len neg abs invert lt le gt ge eq ne array_ufunc array_function"
_METHODS = "all any argmax argmin astype clip copy dot flatten max mean min ravel reshape round "
_METHODS += "squeeze std sum transpose var"
# These change an array in place, so on computed values they would silently do nothing.
_IN_PLACE = ("byteswap", "fill", "partition", "put", "resize", "setfield", "setflags", "sort")


class Predictions(da.Array):
    """A Dask array that also serves a program which expects a NumPy array.

    Dask lacks some of NumPy's methods. It also refuses ``len``, indexing and much arithmetic when
    it does not know the lengths of the blocks, as with a frame. For those the values are computed.
    """

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_" or name in _IN_PLACE or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(f"A Dask array has no attribute {name!r}. Call compute() first.")
        return lambda *arguments, **keywords: getattr(self.compute(), name)(*arguments, **keywords)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.compute())

    def __format__(self, specification: str) -> str:
        return format(self.compute(), specification) if specification else str(self)

    def __str__(self) -> str:
        return repr(self) if self.ndim else str(self.compute())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.compute(), digits)


def _with_fallback(name: str) -> Callable[..., Any]:
    """Wrap a method of Dask's array, so that the arrays that it returns are `Predictions` too."""

    def method(self: Predictions, *arguments: Any, **keywords: Any) -> Any:
        try:
            result = getattr(da.Array, name)(self, *arguments, **keywords)
        except ValueError:
            if not np.isnan(self.size):
                raise
            values, arguments, keywords = dask.compute(self, arguments, keywords)
            if name == "__array_function__":  # Its list of the operands' types is out of date.
                function, _, operands, options = arguments
                return function(*operands, **options)
            return getattr(values, name)(*arguments, **keywords)
        if type(result) is not da.Array:
            return result
        return Predictions(result.dask, result.name, result.chunks, meta=result)

    return method


for _name in (
    *(f"__{side}{each}__" for each in _BINARY.split() for side in ("", "r")),
    *(f"__{each}__" for each in _SPECIAL.split()),
    *_METHODS.split(),
):
    setattr(Predictions, _name, _with_fallback(_name))
