"""The paper's two contestants on a chosen device. A process measures one of them."""

import argparse
import gc
import pickle
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from profiling.gpu.verdict import records
from profiling.harness.contestants import Algorithm1, Contestant, Ours, Prediction
from profiling.harness.peers import CONTESTANTS, GPyTorchExact
from profiling.harness.runs import Problem, Result
from profiling.harness.worker import Job, measure

# A warm-up on fewer rows would choose other CUDA kernels, and leave their loading to be timed.
_ALL_ROWS = sys.maxsize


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
        gc.collect()  # An earlier model may still hold its arrays.
        self.peak_bytes = 0
        self._watched(partial(super().fit, problem, brief))

    def predict(self, X: np.ndarray) -> Prediction:
        return self._watched(partial(super().predict, X))

    def details(self) -> Result:
        details = {**super().details(), "device": self.model.device_}
        if self.model.device_ == "cuda":
            details["device_mb"] = self.peak_bytes / 1e6
        return details


class Algorithm1OnDevice(OursOnDevice, Algorithm1):
    warm_up_rows = _ALL_ROWS

    def __init__(self, epochs: int, device: str) -> None:
        Algorithm1.__init__(self, epochs)
        self.settings["device"] = device


class GPyTorchOnDevice(GPyTorchExact):
    warm_up_rows = _ALL_ROWS

    def __init__(self, epochs: int, device: str) -> None:
        super().__init__(epochs)
        self.device = device

    def fit(self, problem: Problem, brief: bool = False) -> None:
        if self.device == "cuda":
            gc.collect()  # An earlier model may still hold its arrays.
            self.torch.cuda.empty_cache()
            self.torch.cuda.reset_peak_memory_stats()
        # A default device would be simpler, but slows each call of PyTorch's, which is unfair.
        X, y = (self.torch.tensor(array, device=self.device) for array in (problem.X, problem.y))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "To copy construct from a tensor")
            super().fit(replace(problem, X=X, y=y), brief)
        if self.device == "cuda":
            self.torch.cuda.synchronize()  # The last epoch is only queued.

    def kernel(self, X: Any, likelihood: Any) -> Any:
        likelihood.to(self.device)
        return super().kernel(X, likelihood).to(self.device)

    def predict(self, X: np.ndarray) -> Prediction:
        self.model.eval()
        with self.torch.no_grad(), self.library.settings.fast_pred_var():
            answer = self.model.likelihood(self.model(self.torch.tensor(X).float().to(self.device)))
            return answer.mean.cpu().numpy(), answer.stddev.cpu().numpy()

    def details(self) -> Result:
        details = {**super().details(), "device": self.model.train_targets.device.type}
        if self.device == "cuda":
            details["device_mb"] = self.torch.cuda.max_memory_reserved() / 1e6
        return details


ON_DEVICE: dict[str, type[Contestant]] = {
    "algorithm1": Algorithm1OnDevice,
    "gpytorch": GPyTorchOnDevice,
}


def _what_gpytorch_lacks(device: str) -> str:
    if find_spec("gpytorch") is None:
        return "GPyTorch is not installed"
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        return "PyTorch cannot use the GPU"
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contestant", choices=ON_DEVICE)
    parser.add_argument("device", choices=("cuda", "cpu"))
    parser.add_argument("problems", nargs="+", type=Path, help="each is a pickled Problem")
    parser.add_argument("--epochs", type=int, required=True)
    options = parser.parse_args()
    missing = _what_gpytorch_lacks(options.device) if options.contestant == "gpytorch" else ""
    if missing:
        records.write({"missing": missing})
        return
    CONTESTANTS.update(ON_DEVICE)  # This process measures nothing else.
    settings = {"epochs": options.epochs, "device": options.device}
    for path in options.problems:
        problem = pickle.loads(path.read_bytes())
        result = measure(Job(options.contestant, settings, problem))
        records.write({"problem": path.stem, **result})


if __name__ == "__main__":
    main()
