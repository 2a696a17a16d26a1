"""Python functions in the place of C functions of CUDA.

CuPy and numba-cuda reach CUDA only through NVIDIA's Cython bindings. A Cython module offers its C
functions in a table, ``__pyx_capi__``, which other modules read when they are imported. So whatever
is in that table by then is what they call.
"""

import ctypes
import re
import traceback
from collections.abc import Callable
from importlib import import_module
from typing import Any

from profiling.gpu.mock.ledger import ledger

_FAILURE = 1  # This is an error in the driver, the runtime, cuBLAS and cuSOLVER alike.
_kept_alive: list[Any] = []


def _python_api(name: str, result: Any, *parameters: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *parameters)((name, ctypes.pythonapi))


_name_of = _python_api("PyCapsule_GetName", ctypes.c_char_p, ctypes.py_object)
_address_of = _python_api(
    "PyCapsule_GetPointer", ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p
)
_new_capsule = _python_api(
    "PyCapsule_New", ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
)


def write(address: int, value: int, kind: Any = ctypes.c_uint64) -> None:
    """Store a result where a C caller expects it."""
    kind.from_address(address).value = value


def write_int(address: int, value: int) -> None:
    write(address, value, ctypes.c_int)


def as_int(word: int) -> int:
    """An enumeration's value. It fills only half of the word that it is passed in."""
    return ctypes.c_int(word).value


def _prototype(signature: bytes) -> Any:
    parameters = signature.decode().partition("(")[2].removesuffix(")").split(",")
    kinds = [
        ctypes.c_int if re.fullmatch(r" ?(unsigned )?int", each) else ctypes.c_uint64
        for each in parameters
        if each != "void"
    ]
    return ctypes.CFUNCTYPE(ctypes.c_uint64, *kinds)


def _install(table: dict[str, Any], name: str, function: Callable[..., int]) -> None:
    signature = _name_of(table[name])
    callback = _prototype(signature)(function)
    _kept_alive.append((signature, callback))
    table[name] = _new_capsule(callback, signature, None)


def replace_functions(module: str, find: Callable[[str], Callable[..., int | None]]) -> None:
    """Replace every function of a module with what ``find`` gives for its name.

    A replacement returns a status, or None for success. One that is missing or raises is printed,
    and fails as a CUDA call does, so that nothing goes uncounted.
    """

    def replacement(name: str) -> Callable[..., int]:
        def call(*arguments: int) -> int:
            try:
                return find(name)(*arguments) or 0
            except Exception:
                ledger.totals["refused_calls"] += 1
                traceback.print_exc()
                return _FAILURE

        return call

    table = import_module(module).__pyx_capi__
    for name in table:
        _install(table, name, replacement(name))


def addresses(module: str) -> dict[str, int]:
    table = import_module(module).__pyx_capi__
    return {name: _address_of(capsule, _name_of(capsule)) for name, capsule in table.items()}


def count_calls(module: str, name: str, total: str) -> None:
    """Leave a function to do its work, and add each call of it to a total of the ledger."""
    table = import_module(module).__pyx_capi__
    signature = _name_of(table[name])
    original = _prototype(signature)(_address_of(table[name], signature))

    def call(*arguments: int) -> int:
        ledger.totals[total] += 1
        return original(*arguments)

    _install(table, name, call)
