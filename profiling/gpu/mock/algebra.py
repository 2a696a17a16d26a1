"""cuBLAS and cuSOLVER. Each call counts as one launch, though a library may make several."""

import re
from collections.abc import Callable
from functools import partial

from profiling.gpu.mock.ledger import ledger
from profiling.gpu.mock.tables import as_int, write, write_int

_ITEMSIZES = {"S": 4, "D": 8}
_CUDA_R_32F = 0
_WORKSPACE = 1 << 16
ALLOC_FAILED = 3  # This is CUBLAS_STATUS_ALLOC_FAILED.

status = 0  # What every GEMM returns


def _gemm(turn_a: int, turn_b: int, m: int, n: int, k: int, *strides: int) -> float:
    """The operations of one product. The libraries refuse a stride shorter than a column."""
    columns = (k if as_int(turn_a) else m), (n if as_int(turn_b) else k), m
    assert all(stride >= rows for stride, rows in zip(strides, columns, strict=True))
    return 2.0 * m * n * k


def _trsm(side: int, m: int, n: int, lda: int, ldb: int) -> float:
    order = n if as_int(side) else m
    assert lda >= order and ldb >= m
    return float(order) * m * n


# The floating-point operations of each routine, from its arguments after the handle.
_OPERATIONS: dict[str, Callable[..., float]] = {
    "gemm": lambda *a: _gemm(*a[:5], a[7], a[9], a[12]),
    "gemmEx": lambda *a: _gemm(*a[:5], a[8], a[11], a[15]),
    "gemmStridedBatched": lambda *a: _gemm(*a[:5], a[7], a[10], a[14]) * a[16],
    "gemmStridedBatchedEx": lambda *a: _gemm(*a[:5], a[8], a[12], a[17]) * a[19],
    "trsm": lambda *a: _trsm(a[0], a[4], a[5], a[8], a[10]),
    "trsmBatched": lambda *a: _trsm(a[0], a[4], a[5], a[8], a[10]) * a[11],
    "potrf": lambda *a: a[1] ** 3 / 3,
    "potrfBatched": lambda *a: a[1] ** 3 / 3 * a[5],
    "syevd": lambda *a: 9.0 * a[2] ** 3,
}


def _run(routine: str, precision: str, _handle: int, *arguments: int) -> int:
    ledger.launch("library", routine)
    itemsize = _ITEMSIZES.get(precision, 8)
    if routine.endswith("Ex"):
        itemsize = 4 if as_int(arguments[7]) == _CUDA_R_32F else 8
    ledger.compute(itemsize, _OPERATIONS[routine](*arguments))
    if routine == "syevd":  # Its iteration is steered from the host.
        ledger.wait()
    return status if routine.startswith("gemm") else 0


def _eigen_workspace(*arguments: int) -> None:
    write(arguments[-2], _WORKSPACE)
    write(arguments[-1], 0)


def find(name: str) -> Callable[..., int | None]:
    name = re.sub(r"^cublas|^cusolverDn|_v2$", "", name)
    if name.startswith("Create"):
        return lambda handle: write(handle, 1)
    if name.startswith(("Set", "Destroy")):
        return lambda *_: None
    if name.startswith("Get"):
        return lambda _, value: write_int(value, 0)
    if name == "Xsyevd_bufferSize":
        return _eigen_workspace
    if name.endswith("_bufferSize"):
        return lambda *arguments: write_int(arguments[-1], _WORKSPACE)
    if name == "Xsyevd":
        return lambda handle, _, *arguments: _run("syevd", "D", handle, *arguments)
    precision, routine = ("", f"g{name[1:]}") if name.startswith("Gemm") else (name[0], name[1:])
    return partial(_run, routine, precision)
