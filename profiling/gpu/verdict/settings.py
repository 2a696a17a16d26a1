"""What the report was asked for, and the commands and folders that follow from it."""

import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

PAPER_ROWS = 16_000
REHEARSAL_ROWS = 100
# The jobs that run side by side have a core each.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Settings:
    scratch: Path
    device: str = "cuda"
    is_rehearsal: bool = False
    rows: int | None = None  # None gives each step its own sizes.
    epochs: int = 50
    data: Path | None = None
    peer_python: str = sys.executable
    cores: int = 1

    def label(self, device: str) -> str:
        """No figure of a rehearsal may pass for a GPU's."""
        if device == "cpu":
            return "CPU"
        return "emulator" if self.is_rehearsal else "GPU"

    def python(self, module: str, *arguments: object) -> list[str]:
        """The command for a module that uses the GPU. A rehearsal gives it the emulator."""
        wrapper = ["profiling.gpu.verdict.emulated"] if self.is_rehearsal else []
        return [sys.executable, "-m", *wrapper, module, *map(str, arguments)]

    def caches(self, name: str) -> dict[str, str]:
        """Numba's cache takes no lock, so jobs that run at once need different names.

        CuPy names each file after its contents, so its cache is shared.
        """
        return {
            "NUMBA_CACHE_DIR": str(self.scratch / f"numba-{name}"),
            "CUPY_CACHE_DIR": str(self.scratch / "cupy"),
        }

    def side_by_side(self, name: str) -> dict[str, str]:
        return self.caches(name) | _ONE_THREAD

    def rows_of_a_profile(self) -> int:
        return self.rows or (REHEARSAL_ROWS if self.is_rehearsal else PAPER_ROWS)


def find_tool(name: str) -> str | None:
    """The CUDA Toolkit's installer leaves its programs off the PATH."""
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    return shutil.which(name) or shutil.which(name, path=toolkit)
