"""The experiments of the nuGPR paper: Algorithm 1 beside GPyTorch's exact GP, from the same start.

Writes results.json, paper.md and the paper's figures after every run. With the out folder of
profiling.benchmark, --quick and --resume both reuse its 50 epochs on Kin40k.
"""

import argparse
import sys
from collections.abc import Sequence

from profiling.harness import report
from profiling.harness.cases import PAPER_EPOCHS
from profiling.harness.runner import Runner, add_options, machine
from profiling.paper import figures
from profiling.paper.figures import Comparison

_SYNTHETIC, _REAL = ("1d", "3d"), ("kin40k", "gas", "mnist")
_SIZES = (4000, 8000, 12_000, 16_000, 20_000)
_QUICK_SIZES, _QUICK_EPOCHS = (4000, 8000), 2
_LEGEND = (
    "Training is the time of fit; ours leaves out the refinement, which is part of prediction. "
    "Memory is the peak above imports, over fit and prediction. RMSE is in y's units on the "
    "synthetic sets, and in standard deviations of y on the rest. Pairs are ours / GPyTorch's."
)


def main(argv: Sequence[str] | None = None) -> int:
    sets = _SYNTHETIC + _REAL
    parser = argparse.ArgumentParser(prog="python -m profiling.paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=sets, default=sets, help="the sets to run")
    add("--sizes", nargs="+", type=int, metavar="N", help="training rows of the synthetic sets")
    add("--epochs", type=int, help=f"default: {PAPER_EPOCHS}, as in the paper")
    add("--peer-epochs", type=int, metavar="N", help="only time GPyTorch, over this many epochs")
    add("--quick", action="store_true", help=f"{_QUICK_EPOCHS} epochs, at sizes {_QUICK_SIZES}")
    add_options(parser)
    options = parser.parse_args(argv)
    epochs = options.epochs or (_QUICK_EPOCHS if options.quick else PAPER_EPOCHS)
    sizes = options.sizes or (_QUICK_SIZES if options.quick else _SIZES)

    runner = Runner(options)
    peer_epochs = options.peer_epochs or None
    planned = [Comparison(name, epochs, peer_epochs) for name in _problems(options.only, sizes)]
    if epochs < PAPER_EPOCHS:
        # A short run is skipped if the full comparison has already been measured.
        planned = [each for each in planned if not _has_all_epochs(runner, each.problem)]
    # The report also takes in what earlier commands measured.
    problems = _problems(sets, sorted({*sizes, *_SIZES}))
    runs = [run for each in planned for run in each.runs]
    failures = runner.run_all(runs, lambda: _write(runner, problems, epochs))
    print(f"\n{_write(runner, problems, epochs)}\nWritten to {runner.folder}")
    figures.draw_fitted(runner, _comparisons(runner, problems, epochs))
    return 1 if failures else 0


def _problems(sets: Sequence[str], sizes: Sequence[int]) -> list[str]:
    synthetic = [f"{name}/{size}" for name in sets if name in _SYNTHETIC for size in sizes]
    return synthetic + [f"{name}-paper" for name in sets if name in _REAL]


def _has_all_epochs(runner: Runner, problem: str) -> bool:
    return all(map(runner.is_finished, Comparison(problem, PAPER_EPOCHS).runs))


def _comparisons(runner: Runner, problems: Sequence[str], epochs: int) -> list[Comparison]:
    best = (
        Comparison(name, PAPER_EPOCHS)
        if _has_all_epochs(runner, name)
        else Comparison(name, epochs, runner.options.peer_epochs or None)
        for name in problems
    )
    return [each for each in best if any(run.key in runner.results for run in each.runs)]


def _write(runner: Runner, problems: Sequence[str], epochs: int) -> str:
    comparisons, results = _comparisons(runner, problems, epochs), runner.results
    title = "The paper's experiments"
    if any(each.epochs < PAPER_EPOCHS for each in comparisons):
        title += f", quick: {epochs} epochs unless marked, so not trained to the end"
    if any(each.peer_epochs for each in comparisons):
        title += "; where epochs are a pair, GPyTorch is timed over fewer and does not predict"
    if runner.options.max_rows:
        title += f" (a trial on at most {runner.options.max_rows} rows)"
    header = ["data", "epochs", "training, s an epoch", "times faster", "MB", "times less"]
    header += ["RMSE", "CG iterations, mean / most"]
    summary = report.table(header, (_row(each, runner) for each in comparisons))
    every_run = report.runs_table([run for each in comparisons for run in each.runs], results)
    text = "\n\n".join([f"# {title}", machine(), summary, _LEGEND, every_run]) + "\n"
    (runner.folder / "paper.md").write_text(text)
    figures.draw_measured(runner, comparisons, title)
    return text


def _row(comparison: Comparison, runner: Runner) -> list[str]:
    def pair(first: float, second: float) -> str:
        return f"{report.number(first)} / {report.number(second)}"

    row = [comparison.problem, comparison.epoch_counts]
    for name in ("epoch_seconds", "memory_mb"):
        ours, peer = comparison.read(runner, name)
        row += [pair(ours, peer), report.number(peer / ours) if ours else ""]
    iterations = (comparison.read(runner, name)[0] for name in ("cg_mean", "cg_most"))
    return [*row, pair(*comparison.read(runner, "rmse")), pair(*iterations)]


if __name__ == "__main__":
    sys.exit(main())
