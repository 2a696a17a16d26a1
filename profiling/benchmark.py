"""Measure nugpr_numba beside its peers, and hold each ratio to its target.

Writes results.json, benchmark.md and two plots after every run. Results in the out folder are
kept until they are measured again, so the cases can be run a few at a time.
"""

import argparse
import sys
from collections.abc import Sequence

from profiling.harness import report
from profiling.harness.cases import Case, all_cases
from profiling.harness.runner import Runner, add_options, machine

_QUICK_EPOCHS = 3
_QUICK_TIME_LIMIT = 120
_LEGEND = (
    "Seconds are the fit plus the prediction with std, after a warm-up, each in its own process. "
    "RMSE and NLL are in standard deviations of y, but in degrees on satellite, in ppm on co2, "
    "and in y's own units on the synthetic sets."
)


def main(argv: Sequence[str] | None = None) -> int:
    names = [case.name for case in all_cases()]
    parser = argparse.ArgumentParser(prog="python -m profiling.benchmark", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=names,
        default=names,
        metavar="CASE",
        help=f"the cases to run, in this order; any of {', '.join(names)}",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"time {_QUICK_EPOCHS} epochs, and stop a peer after {_QUICK_TIME_LIMIT} s",
    )
    add_options(parser)
    options = parser.parse_args(argv)
    if options.quick:
        options.time_limit = options.time_limit or _QUICK_TIME_LIMIT

    runner = Runner(options)
    cases = all_cases(_QUICK_EPOCHS if options.quick else None, options.max_rows)
    by_name = {case.name: case for case in cases}
    runs = [run for name in options.only for run in by_name[name].runs]
    failures = runner.run_all(runs, lambda: _write(runner, cases))
    print(f"\n{_write(runner, cases)}\nWritten to {runner.folder}")
    return 1 if failures else 0


def _write(runner: Runner, cases: Sequence[Case]) -> str:
    options, results = runner.options, runner.results
    title, stem = "Benchmark", "benchmark"
    if options.quick:
        title, stem = f"Quick benchmark: {_QUICK_EPOCHS} epochs only", "benchmark-quick"
    if options.max_rows:
        title += f" (a trial on at most {options.max_rows} rows)"
    begun = [case for case in cases if any(run.key in results for run in case.runs)]
    runs = [run for case in begun for run in case.runs]
    tables = report.targets_table(begun, results), _LEGEND, report.runs_table(runs, results)
    text = "\n\n".join([f"# {title}", machine(), *tables]) + "\n"
    (runner.folder / f"{stem}.md").write_text(text)
    report.plot_runs(runs, results, runner.folder / f"{stem}.png", title)
    report.plot_error_against_time(runs, results, runner.folder / f"{stem}-error-time.png")
    return text


if __name__ == "__main__":
    sys.exit(main())
