"""What the emulated GPU needs. The dev extra installs it all on Linux, where CUDA has wheels."""

import shutil
from importlib.util import find_spec

import pytest


def require_toolchain(compiler=True):
    """Skip the test, or the module being imported, with the reason."""
    missing = [name for name in ("cupy", "numba_cuda") if find_spec(name) is None]
    missing += ["a C compiler"] * (compiler and shutil.which("cc") is None)
    if missing:
        pytest.skip(f"the CUDA tests need {' and '.join(missing)}", allow_module_level=True)
