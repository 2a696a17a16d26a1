"""A stand-in for `cupy.ndarray`, with NumPy inside and CuPy's refusals outside.

It computes the values that the mock device cannot. That one checks the calls, and counts them.
"""

import ast
import inspect
import re
import threading
from functools import cache, partial
from types import SimpleNamespace

import cupy
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

UFUNC_KEYWORDS = {"out", "dtype", "casting"}

_thread = threading.local()


def pending_copies():
    return vars(_thread).setdefault("copies", [])


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value.memory
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    """CuPy returns 0-d arrays where NumPy returns scalars, and no named tuples."""
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(wrap, value))
    return value


def run(function, *arguments, **keywords):
    """Apply a NumPy function to device operands. A GPU raises no floating-point warnings."""
    keywords = {name: unwrap(value) for name, value in keywords.items()}
    with np.errstate(all="ignore"):
        result = function(*unwrap(arguments), **keywords)
    return wrap(result)


def signature_in(declaration):
    """The signature that Cython writes at the top of a docstring, less its C types and defaults."""
    parameters = re.search(r"\((.*)\)", declaration)[1]
    untyped = re.sub(r"(^|, )(?:[\w.]+ )+(?=\w)", r"\1", parameters)
    arguments = ast.parse(f"def function({untyped}): pass").body[0].args
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    arguments.kw_defaults = [default and ast.Constant(None) for default in arguments.kw_defaults]
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None"))


@cache
def real_signature(function):
    try:
        return inspect.signature(function)
    except ValueError:
        return signature_in(function.__doc__.strip().splitlines()[0])


@cache
def check_call(function, count, *keywords):
    """Raises unless the real CuPy function takes this many arguments, and these keywords."""
    real_signature(function).bind(*range(count), **dict.fromkeys(keywords))


def run_ufunc(ufunc, method, *operands, **keywords):
    getattr(getattr(cupy, ufunc.__name__), method)
    if method == "__call__" and not keywords.keys() <= UFUNC_KEYWORDS:
        raise TypeError(f"Wrong arguments {keywords.keys() - UFUNC_KEYWORDS}")
    if method == "__call__" and any(isinstance(operand, list | tuple) for operand in operands):
        raise TypeError("Unsupported type <class 'list'>")
    return run(getattr(ufunc, method), *operands, **keywords)


def _index(key):
    """CuPy takes an index from the host too."""
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(part if isinstance(part, np.ndarray) else unwrap(part) for part in parts)


class DeviceArray(NDArrayOperatorsMixin):
    __slots__ = ("__weakref__", "memory")

    def __init__(self, memory):
        self.memory = memory

    def __repr__(self):
        return f"DeviceArray({self.memory!r})"

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __reduce__(self):
        raise TypeError("A pickle that holds a device array cannot be loaded without a GPU")

    def __array_ufunc__(self, ufunc, method, *operands, **keywords):
        return run_ufunc(ufunc, method, *operands, **keywords)

    def __dlpack__(self, *, stream=None, **keywords):
        assert isinstance(stream, int | None) and stream != 0, "CuPy warns of stream 0"
        return self.memory.__dlpack__(**keywords)

    def __dlpack_device__(self):
        return self.memory.__dlpack_device__()

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        return wrap(self.memory[_index(key)])

    def __setitem__(self, key, value):
        self.memory[_index(key)] = unwrap(value)

    @property
    def data(self):
        return SimpleNamespace(ptr=self.memory.ctypes.data)

    def get(self, out=None, blocking=True):
        """A copy that does not block holds nothing of use until the stream is waited for."""
        out = np.empty_like(self.memory) if out is None else out
        copy = partial(np.copyto, out, self.memory.copy())
        copy() if blocking else pending_copies().append(copy)
        return out

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, value = getattr(cupy.ndarray, name), getattr(self.memory, name)
        if not callable(value):
            return wrap(value)

        def method(*arguments, **keywords):
            check_call(real, 1 + len(arguments), *keywords)
            return run(getattr(np.ndarray, name), self, *arguments, **keywords)

        return method
