"""Builds the report's data once, so that every contestant is given the same arrays.

``arm/ROWS`` and ``waves/ROWS`` are the census's two sets. ``kin40k/ROWS`` is the paper's setting,
and ``generated-kin40k/ROWS`` is a robot arm of the same shape, prepared in the same way.
"""

import argparse
import pickle
import tempfile
from pathlib import Path

import numpy as np

from profiling.gpu.census import robot_arm, smooth_waves
from profiling.gpu.verdict.problem_files import problem_path
from profiling.harness import problems
from profiling.harness.runs import Problem

_KIN40K_ROWS = 40_000


def _kin40k(data: Path) -> Problem:
    return problems.build("kin40k-paper", data, cache=data)


def _generated_kin40k() -> Problem:
    arm = robot_arm(_KIN40K_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "kin40k.npz"), X=arm.X, y=arm.y)
        return _kin40k(Path(folder))


def build(name: str, data: Path) -> Problem:
    kind, _, size = name.partition("/")
    rows = int(size)
    if kind == "kin40k":
        return _kin40k(data).thinned(rows)
    if kind == "generated-kin40k":
        return _generated_kin40k().thinned(rows)
    if kind == "arm":
        return Problem(**vars(robot_arm(rows)))
    if kind == "waves":
        return Problem(**vars(smooth_waves(rows)))
    return problems.build(name, data, cache=data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--data", type=Path, default=Path())
    options = parser.parse_args()
    for name in options.names:
        problem = build(name, options.data)
        problem_path(options.folder, name).write_bytes(pickle.dumps(problem))


if __name__ == "__main__":
    main()
