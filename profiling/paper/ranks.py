"""What ``off_diagonal_rank`` buys in the error of Algorithm 1's loss, and what it costs.

The error is the distance from the exact negative log likelihood, for one row, at the kernel that
Algorithm 1 learns with the paper's settings. The cost is the time of an epoch from that kernel.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba import NotConvergedWarning, NuGPR
from profiling.harness import problems, report
from profiling.harness.runs import Problem

_RANKS = (1, 2, 4, 16, 64)
_EPOCHS = 4


def _fit(problem: Problem, **settings: object) -> NuGPR:
    # The posterior plays no part here, so the cheapest one is taken.
    model = NuGPR.paper(posterior="quick", **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)
        return model.fit(problem.X, problem.y, problem.clusters, problem.representatives)


def _seconds(problem: Problem, kernel: Kernel, rank: int, epochs: int) -> float:
    began = time.perf_counter()
    _fit(problem, kernel=kernel, off_diagonal_rank=rank, max_iter=epochs)
    return time.perf_counter() - began


def _rows(name: str, problem: Problem, ranks: Sequence[int]) -> list[list[str]]:
    learned, count = _fit(problem), len(problem.X)
    exact = -learned.log_marginal_likelihood(covariance="exact") / count
    rows = []
    for rank in ranks:
        model = _fit(problem, kernel=learned.kernel_, off_diagonal_rank=rank, max_iter=1)
        estimate = model.history_[0]["loss"]
        clustered = model.log_marginal_likelihood(learned.kernel_.theta, covariance="clustered")
        # The difference of two fits leaves out all but the epochs.
        times = [_seconds(problem, learned.kernel_, rank, each) for each in (1, 1 + _EPOCHS)]
        errors = np.abs([-clustered / count - exact, estimate - exact])
        figures = [f"{errors[0]:.1e}", f"{errors[1]:.1e}", f"{np.diff(times)[0] / _EPOCHS:.2f}"]
        rows.append([name, str(rank), *figures])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m profiling.paper.ranks", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds kin40k.npz")
    parser.add_argument("--sets", nargs="+", help="default: 1d/4000, and kin40k-paper with --data")
    parser.add_argument("--ranks", nargs="+", type=int, default=_RANKS)
    options = parser.parse_args(argv)
    names = options.sets or (["1d/4000", "kin40k-paper"] if options.data else ["1d/4000"])
    rows = []
    for name in names:
        problem = problems.build(name, options.data, Path("results"))
        rows += _rows(name, problem, options.ranks)
    header = ["data", "rank", "error of the covariance's loss", "of the estimate", "s an epoch"]
    print(report.table(header, rows))


if __name__ == "__main__":
    main()
