"""``python -m profiling.gpu.verdict.emulated MODULE ...`` runs a module on the emulated GPU."""

import runpy
import sys

from tests.backends.cuda.harness.gpu import EmulatedGpu

if __name__ == "__main__":
    del sys.argv[0]
    with EmulatedGpu().plugged_in() as gpu:
        gpu.seeks_races = False  # The tests do that, and it doubles the time.
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
