"""Every kernel on Numba's simulator, which must be chosen before Numba is imported."""

# ruff: noqa: E402
import os
import subprocess
import sys

from tests.backends.cuda.requirements import require_toolchain

require_toolchain()

from tests.backends.cuda.harness.assembler import launched_kernels


def test_every_kernel_stays_within_each_axis(pytestconfig):
    done = subprocess.run(
        [sys.executable, "-m", "tests.backends.cuda.harness.simulator"],
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) == {name for name, _ in launched_kernels()}
