"""The backend on Numba's simulator, in a process that was started with NUMBA_ENABLE_CUDASIM=1.

It checks each index against its own axis, where the PTX run only knows the ends of whole arrays.
Running this module checks every kernel on tiny ragged shapes, and prints their names.
"""

import sys

import numpy as np
from numba import config, cuda
from numba.cuda.simulator.kernelapi import FakeCUDAShared

from nugpr_numba.backends.interface import BlockRows
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.posterior.refinement import blend
from tests.backends import checks, vecchia_loss
from tests.backends.cuda.harness.arrays import unwrap
from tests.backends.cuda.harness.namespace import make_libraries
from tests.backends.trial import trial_on
from tests.reference import MATERN32
from tests.strategies import random_kernel

_jit = cuda.jit


def _jit_without_compiler_options(function, device=False, **_):
    return _jit(function, device=device)


def _shared_array(self, shape, dtype, alignment=None):
    """One array for each line that asks, as in the simulator's own, which refuses an alignment."""
    caller = sys._getframe(1)
    array = np.full(shape, -1, getattr(dtype, "name", dtype))
    return self._allocations.setdefault((caller.f_code, caller.f_lineno), array)


def _launch(self, kernel, grid, block, *arguments):
    print(kernel.__name__)
    kernel[grid, block](*unwrap(arguments))


def simulated_backend():
    assert config.ENABLE_CUDASIM
    cuda.jit = _jit_without_compiler_options
    FakeCUDAShared.array = _shared_array
    # Only now, because importing a kernel applies the decorator.
    from nugpr_numba.backends.cuda.backend import CudaBackend
    from nugpr_numba.backends.cuda.launch import Launcher

    Launcher.__call__ = _launch
    return CudaBackend(make_libraries(lambda: 1 << 30))


def main():
    # The simulator polls its threads in a busy loop, which they must be able to interrupt quickly.
    sys.setswitchinterval(5e-4)
    with trial_on(simulated_backend(), 0) as trial:
        from nugpr_numba.backends.cuda import covariances

        kernel = random_kernel(trial.rng, [[MATERN32]], 2)
        # A block takes about a second, so each shape makes one or two.
        checks.covariance(trial, kernel, 33, 3)
        checks.kernel_product(trial, kernel, 3, 33, 1)
        checks.input_gradient(trial, kernel, 1, 3, 2)
        checks.add_off_diagonal(trial, [3], 17)
        checks.gather_and_scatter(trial, 3, 1, 2, 1, 3)
        checks.vecchia_factors(trial, kernel, 3, 1, 1, 2, 1)
        vecchia_loss.check(trial.backend, 0, [MATERN32], 1, 3, 1, 1)
        covariances.FEWEST_FUSED_ROWS = 1
        checks.kernel_product(trial, kernel, 3, 5, 1)
        backend, ones = trial.backend, trial.put(np.ones((3, 1)))
        cg.solve(backend, lambda vectors: vectors, None, trial.put(np.ones((9, 17))), 0.0, 1)
        backend.columnwise(blend, (ones, ones), (ones[0], ones[0]))
        rows = BlockRows(
            trial.layout([3]), ones[:, [0, 0]], ones, ones[:, 0], None, np.ones(3, bool)
        )
        assert backend.fused_likelihood(rows)(kernel, np.zeros(2), 1.0, np.float64)


if __name__ == "__main__":
    main()
