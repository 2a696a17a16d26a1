"""The benchmark's contestants on a chosen device, each measured in a process of its own."""

import json
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from profiling.gpu.starts import CHECKOUT
from profiling.harness.contestants import Algorithm1, Contestant, Ours, Prediction
from profiling.harness.peers import CONTESTANTS, GPyTorchExact
from profiling.harness.runs import FAILED, FINISHED, Problem, Result
from profiling.harness.worker import Job, measure


def run(command: Sequence[str]) -> tuple[int, str]:
    """The exit status of a command run in the checkout, and all that it printed."""
    done = subprocess.run(
        command, cwd=CHECKOUT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    return done.returncode, done.stdout


class OursOnDevice(Ours):
    peak_bytes = 0

    def _watched(self, work: Callable[[], Any]) -> Any:
        """The pool gives its memory back after each call, so its peak is taken as it grows."""
        if self.settings.get("device") != "cuda":
            return work()
        import cupy

        def note(**_: Any) -> None:
            self.peak_bytes = max(self.peak_bytes, cupy.get_default_memory_pool().total_bytes())

        hook = type("Peak", (cupy.cuda.MemoryHook,), {"malloc_postprocess": staticmethod(note)})
        with hook():
            return work()

    def fit(self, problem: Problem, brief: bool = False) -> None:
        self._watched(partial(super().fit, problem, brief))

    def predict(self, X: np.ndarray) -> Prediction:
        return self._watched(partial(super().predict, X))

    def details(self) -> Result:
        if self.model.device_ != "cuda":
            return super().details()
        return {**super().details(), "device_mb": self.peak_bytes / 1e6}


class Algorithm1OnDevice(OursOnDevice, Algorithm1):
    def __init__(self, epochs: int, device: str) -> None:
        Algorithm1.__init__(self, epochs)
        self.settings["device"] = device


class GPyTorchOnDevice(GPyTorchExact):
    def __init__(self, epochs: int, device: str) -> None:
        super().__init__(epochs)
        self.device = device

    def fit(self, problem: Problem, brief: bool = False) -> None:
        # A default device would be simpler, but slows each call of PyTorch's, which is unfair.
        X, y = (self.torch.tensor(array, device=self.device) for array in (problem.X, problem.y))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "To copy construct from a tensor")
            super().fit(replace(problem, X=X, y=y), brief)

    def kernel(self, X: Any, likelihood: Any) -> Any:
        likelihood.to(self.device)
        return super().kernel(X, likelihood).to(self.device)

    def predict(self, X: np.ndarray) -> Prediction:
        self.model.eval()
        with self.torch.no_grad(), self.library.settings.fast_pred_var():
            answer = self.model.likelihood(self.model(self.torch.tensor(X).float().to(self.device)))
            return answer.mean.cpu().numpy(), answer.stddev.cpu().numpy()

    def details(self) -> Result:
        if self.device != "cuda":
            return super().details()
        return {**super().details(), "device_mb": self.torch.cuda.max_memory_reserved() / 1e6}


ON_DEVICE: dict[str, type[Contestant]] = {
    "nugpr": OursOnDevice,
    "algorithm1": Algorithm1OnDevice,
    "gpytorch": GPyTorchOnDevice,
}


def time_contestant(python: str, entry: str, problem: Problem, **settings: Any) -> Result:
    """In a new process of the interpreter ``python``, which may be of another environment."""
    with tempfile.TemporaryDirectory() as folder:
        job_path, result_path = Path(folder, "job.pickle"), Path(folder, "result.json")
        job_path.write_bytes(pickle.dumps(Job(entry, settings, problem)))
        _, output = run([python, "-m", "profiling.gpu.timing", str(job_path), str(result_path)])
        if not result_path.exists():
            return {"status": FAILED, "error": output}
        return {"status": FINISHED, **json.loads(result_path.read_text())}


if __name__ == "__main__":
    CONTESTANTS.update(ON_DEVICE)  # This process measures nothing else.
    job_path, result_path = map(Path, sys.argv[1:])
    result_path.write_text(json.dumps(measure(pickle.loads(job_path.read_bytes()))))
