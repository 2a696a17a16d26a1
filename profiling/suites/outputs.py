"""Correlated outputs beside one alone: ``python -m profiling.suites.outputs --data DIR``."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from nugpr_numba import NuGPR
from profiling.suites.simulators import SIMULATORS, borehole, two_fidelities


def _last_output(X: np.ndarray, y: np.ndarray, new: np.ndarray, outputs: str) -> list[np.ndarray]:
    return [each[:, -1] for each in NuGPR(outputs=outputs).fit(X, y).predict(new, return_std=True)]


def _covered(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> float:
    return float(np.mean(np.abs(truth - mean) < 1.96 * std))


def jura(data: Path, outputs: str) -> str:
    table = pd.read_csv(data / "maps" / "jura.csv")
    X, is_test = table[["Xloc", "Yloc"]].to_numpy(), table["is_test"].to_numpy(bool)
    y = np.log(table[["Ni", "Zn", "Cd"]].to_numpy())
    truth = y[is_test, -1]
    y[is_test, -1] = np.nan
    mean, std = _last_output(X, y, X[is_test], outputs)
    error = np.abs(np.exp(mean) - np.exp(truth)).mean()
    return f"Jura, {outputs}: MAE {error:.3f}, coverage {_covered(truth, mean, std):.1%}"


def fidelities(outputs: str) -> str:
    new = SIMULATORS["borehole"].design(1000, 99)
    truth, found = borehole(new), [_last_output(*two_fidelities(s), new, outputs) for s in range(5)]
    errors = [np.sqrt(np.mean((mean - truth) ** 2)) / truth.std() for mean, _ in found]
    coverage = np.mean([_covered(truth, *each) for each in found])
    return f"Borehole, {outputs}: median error {np.median(errors):.4f}, coverage {coverage:.1%}"


def long_table(rows: int = 100_000) -> str:
    rng = np.random.default_rng(0)
    X, new = np.split(rng.uniform(-3, 3, (rows + 10_000, 2)), [rows])
    latent = np.column_stack([np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]), np.sin(X @ [9, 7])])
    y = latent @ [[1, -1, 0.5], [0.3, 0.5, -1]] + rng.normal(0, 0.1, (rows, 3))
    y += rng.normal(0, 0.1, (rows, 1))

    def seconds(model: NuGPR, values: np.ndarray) -> float:
        began = time.perf_counter()
        model.fit(X, values).predict(new, return_std=True)
        return time.perf_counter() - began

    runs = [[seconds(NuGPR(), y[:, 0]), seconds(NuGPR(outputs="correlated"), y)] for _ in range(4)]
    one, three = np.median(runs[1:], axis=0)  # The first run may compile.
    return f"{rows:,} places: one output {one:.1f} s, three correlated {three:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    data = parser.parse_args().data
    for outputs in ("separate", "correlated"):
        print(jura(data, outputs), fidelities(outputs), sep="\n")
    print(long_table())


if __name__ == "__main__":
    main()
