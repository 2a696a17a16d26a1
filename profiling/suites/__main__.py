"""Judge this checkout on the small, large and simulator suites, alone or beside another.

Ratios are geometric means over the tables, and under 1 is better. A result is cached until the
package, the table, the scoring or the libraries change. docs/benchmarks.md describes the data.
"""

import argparse
import ast
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from profiling.suites import summary
from profiling.suites.cases import SUITES, Case, cases, small_scores
from profiling.suites.checkout import HERE, Checkout, Result

_OURS, _THEIRS = "this checkout", "the other"


def _tuning(text: str) -> dict[str, Any]:
    try:
        pairs = [each.split("=") for each in text.split()]
        return {name: ast.literal_eval(value) for name, value in pairs}
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, apart by spaces") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m profiling.suites", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of tables; without it only the simulators run")
    add("--against", type=Path, metavar="CHECKOUT", help="another checkout, such as a release")
    add("--suites", nargs="+", choices=SUITES, help="default: all")
    add("--model", choices=("auto", "engine"), help="default: auto on small, NuGPR on the rest")
    add("--only", nargs="+", metavar="TEXT", help="the tables whose names hold any of these")
    add("--short", action="store_true", help="a few tables of each suite")
    add("--seed", type=int, default=0, help="the models' random_state")
    add("--ablate", nargs="+", type=_tuning, default=[], metavar="'NAME=VALUE ...'",
        help="changes to Tuning, each of which is compared with the defaults")  # fmt: skip
    add("--fresh", action="store_true", help="ignore the cache, to time both sides in one run")
    add("--tables", action="store_true", help="also print every table's figures")
    add("--cache", type=Path, default=HERE / "results" / "suites")
    return parser


def _figures(label: str, results: dict[str, Result]) -> pd.DataFrame:
    for name, result in results.items():
        if "failure" in result:
            print(f"  FAILED, {label}, {name}: {result['failure']}")
    finished = {name: result for name, result in results.items() if "failure" not in result}
    return pd.DataFrame.from_dict(finished, orient="index")


def _peer(suite: str, chosen: list[Case], ours: Checkout, data: Path) -> tuple[str, pd.Series]:
    if suite == "small":
        return "CatBoost", small_scores(data).catboost
    results = {case.name: ours.result(replace(case, model="scikit-learn")) for case in chosen}
    return "scikit-learn", _figures("scikit-learn", results).error


def _judge(suite: str, checkouts: dict[str, Checkout], options: argparse.Namespace) -> bool:
    """Print a suite's figures, and return whether every run finished."""
    model, ours = options.model or SUITES[suite], checkouts[_OURS]
    chosen = cases(suite, model, options.data, options.short)
    chosen = [case for case in chosen if any(text in case.name for text in options.only or [""])]
    if not chosen:
        return True
    variants = {label: (checkout, {}) for label, checkout in checkouts.items()}
    variants |= {str(tuning): (ours, tuning) for tuning in options.ablate}
    results: dict[str, dict[str, Result]] = {label: {} for label in variants}
    # The sides take turns on each table, so that a slow spell of the machine hits them alike.
    for case in tqdm(chosen, suite, leave=False, disable=None):
        for label, (checkout, tuning) in variants.items():
            results[label][case.name] = checkout.result(case, options.seed, tuning)

    print(f"\n{suite} suite, {model}, {len(chosen)} tables")
    figures = {label: _figures(label, each) for label, each in results.items()}
    is_whole = all(len(each) == len(chosen) for each in figures.values())
    if not all(map(len, figures.values())):
        return False
    for label in checkouts:
        print(f"  {label}: {summary.alone(figures[label])}")
        if suite != "large":
            peer, errors = _peer(suite, chosen, ours, options.data)
            for line in summary.against_peer(figures[label], errors):
                print(f"    over {peer}, {line}")
    if _THEIRS in figures:
        print(
            f"  this over the other: {summary.against_checkout(figures[_OURS], figures[_THEIRS])}"
        )
    for label in map(str, options.ablate):
        print(f"  {label}: {summary.against_checkout(figures[label], figures[_OURS])}")
    if options.tables:
        print(pd.concat(figures, axis=1).to_string(float_format="{:.4g}".format))
    return is_whole


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    suites = options.suites or (list(SUITES) if options.data else ["simulators"])
    if suites != ["simulators"] and not (options.data and options.data.is_dir()):
        parser.error("the small and the large suite need --data, a folder of tables")
    options.data = options.data or HERE
    folders = {_OURS: HERE} | ({_THEIRS: options.against} if options.against else {})
    with ExitStack() as stack:
        try:
            checkouts = {
                label: stack.enter_context(
                    Checkout(folder, options.data, options.cache, options.fresh)
                )
                for label, folder in folders.items()
            }
            outcomes = [_judge(suite, checkouts, options) for suite in suites]
        except FileNotFoundError as error:
            parser.error(str(error))
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
