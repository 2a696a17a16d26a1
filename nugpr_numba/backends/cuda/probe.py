"""The self-test that a GPU must pass before it is used. Imports alone succeed without one."""

import numpy as np

from nugpr_numba.backends.interface import Backend
from nugpr_numba.errors import NotPositiveDefiniteError


class WrongResult(RuntimeError):
    """The GPU raised no error, and yet its answer was wrong."""


def prove(backend: Backend) -> None:
    """Run a Numba kernel, a cuBLAS product and a cuSOLVER factorisation, and check each."""
    matrix = np.array([[4.0, 2.0], [2.0, 5.0]])
    with backend.session():
        on_device = backend.to_device(matrix)
        checks = {
            "a kernel": (backend.column_dots(on_device, on_device), (matrix * matrix).sum(axis=0)),
            "a matrix product": (backend.matmul(on_device, on_device), matrix @ matrix),
            "a Cholesky factorisation": (
                backend.inverse_cholesky(on_device.copy()),
                np.linalg.inv(np.linalg.cholesky(matrix)),
            ),
        }
        for name, (result, expected) in checks.items():
            if not np.allclose(backend.fetch(result)[0], expected):
                raise WrongResult(f"{name} gave a wrong result")
        try:
            backend.inverse_cholesky(-on_device)
        except NotPositiveDefiniteError:
            return
    raise WrongResult("a Cholesky factorisation that had to fail was not reported")
