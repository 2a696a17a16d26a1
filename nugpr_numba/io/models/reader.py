"""Reads the arrays of a saved model, and refuses any that could not have been written."""

import numpy as np


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in arrays.items()}


def under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)
    }


class Reader:
    """Holds each array to its shape. A named size is set by the first array that has it."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays
        self.sizes: dict[str, int] = {}

    def _shaped(self, name: str, axes: tuple[str, ...], dtype: type) -> np.ndarray:
        array = self._arrays[name]
        if array.ndim != len(axes) or not array.size:
            raise ValueError(f"{name} has shape {array.shape}, not ({', '.join(axes)}).")
        shape = tuple(map(self.sizes.setdefault, axes, array.shape))
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, not {shape}.")
        if array.dtype.newbyteorder("=") != dtype:
            raise ValueError(f"{name} holds {array.dtype}, not {np.dtype(dtype)}.")
        return np.ascontiguousarray(array, dtype)

    def floats(self, name: str, *axes: str, least: float = -np.inf) -> np.ndarray:
        array = self._shaped(name, axes, np.float64)
        if not (np.isfinite(array).all() and array.min() >= least):
            raise ValueError(f"{name} holds a value that is not finite, or is too small.")
        return array

    def optional(self, name: str, *axes: str, least: float) -> np.ndarray | None:
        return self.floats(name, *axes, least=least) if name in self._arrays else None

    def indices(self, name: str, axis: str, into: str) -> np.ndarray:
        array = self._shaped(name, (axis,), np.int64)
        if not 0 <= array.min() <= array.max() < self.sizes[into]:
            raise ValueError(f"{name} points outside the {self.sizes[into]} {into}.")
        return array
