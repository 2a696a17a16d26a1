"""Benchmark results as Markdown tables and as a plot."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from profiling.harness.cases import Case, Check
from profiling.harness.markdown import number, table
from profiling.harness.runs import FAILED, PEERS, STOPPED, Result, Run

OUR_COLOUR, PEER_COLOUR = "#1f5fa8", "#d9730d"
_COLUMNS = {
    "rows": "rows",
    "seconds": "seconds",
    "memory_mb": "MB above imports",
    "rmse": "RMSE",
    "nll": "NLL",
    "coverage": "coverage",
}


def targets_table(cases: Sequence[Case], results: dict[str, Result]) -> str:
    rows = []
    for case in cases:
        for check in case.checks:
            value, verdict = number(check.value(results)), check.verdict(results)
            if value and check.is_lower_bound(results):
                value = f"over {value}"
            if value and case.shortened:
                verdict = "not judged: few epochs"
            rows.append([case.name, check.what, value, _target(check), verdict])
    return table(["case", "figure", "measured", "target", "verdict"], rows)


def runs_table(runs: Iterable[Run], results: dict[str, Result]) -> str:
    rows = []
    for run, result in _measured(runs, results):
        figures = [number(result.get(name, math.nan)) for name in _COLUMNS]
        rows.append([run.problem, run.label, *figures, _note(result)])
    return table(["data", "contestant", *_COLUMNS.values(), "note"], rows)


def plot_runs(runs: Iterable[Run], results: dict[str, Result], path: Path, title: str) -> None:
    """Plot the time, memory and RMSE of each run that fitted a data set."""
    from matplotlib.figure import Figure  # The tables need no Matplotlib.

    shown = [
        (run, result)
        for run, result in _measured(runs, results)
        if "rmse" in result or result["status"] == STOPPED
    ]
    if not shown:
        return
    figure = Figure(figsize=(11, 1.3 + 0.28 * len(shown)), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, 3, sharey=True)
    colours = [PEER_COLOUR if run.entry in PEERS else OUR_COLOUR for run, _ in shown]
    for ax, name in zip(axes, ("seconds", "memory_mb", "rmse"), strict=True):
        values = [result.get(name, math.nan) for _, result in shown]
        # These are dots, because the length of a bar means nothing on a log scale.
        ax.scatter(values, range(len(shown)), c=colours, zorder=2)
        for row, (value, (_, result)) in enumerate(zip(values, shown, strict=True)):
            text = ("over " if result["status"] == STOPPED else "") + number(value)
            ax.annotate(text, (value, row), (6, -3), textcoords="offset points", fontsize=8)
        if name != "rmse" and any(value > 0 for value in values):
            ax.set_xscale("log")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.margins(x=0.25)
        ax.grid(axis="y", color="0.92")
        ax.set_xlabel(_COLUMNS[name])
    axes[0].set_yticks(range(len(shown)), [run.key for run, _ in shown], fontsize=9)
    axes[0].set_ylim(len(shown) - 0.5, -0.5)
    figure.savefig(path, dpi=100)


def plot_error_against_time(runs: Iterable[Run], results: dict[str, Result], path: Path) -> None:
    """Draw a panel for each data set on which a peer finished. Lower left is best."""
    from matplotlib.figure import Figure

    panels: dict[str, list[tuple[Run, Result]]] = {}
    for run, result in _measured(runs, results):
        if "rmse" in result and run.entry != "release":
            panels.setdefault(run.problem, []).append((run, result))
    panels = {name: own for name, own in panels.items() if any(r.entry in PEERS for r, _ in own)}
    if not panels:
        return
    columns = math.ceil(math.sqrt(len(panels)))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(5.5 * columns, 3.4 * rows), layout="constrained")
    for place, (name, own) in enumerate(panels.items(), start=1):
        ax = figure.add_subplot(rows, columns, place, xscale="log", title=name)
        for run, result in own:
            point = result["seconds"], result["rmse"]
            colour = PEER_COLOUR if run.entry in PEERS else OUR_COLOUR
            ax.scatter(*point, c=colour)
            # Our two presets often have much the same error, so their names go on opposite sides.
            offset = (0, -12 if run.entry == "nugpr" else 6)
            style = {"textcoords": "offset points", "ha": "center", "fontsize": 8, "color": colour}
            ax.annotate(run.label, point, offset, **style)
        ax.margins(x=0.25)
        errors = [result["rmse"] for _, result in own]
        # Equal errors must not be spread over the whole axis.
        room = max(0.2 * (max(errors) - min(errors)), 0.03 * max(errors))
        ax.set_ylim(min(errors) - room, max(errors) + room)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set(xlabel="seconds to fit and predict", ylabel="RMSE")
    figure.savefig(path, dpi=90)


def _measured(runs: Iterable[Run], results: dict[str, Result]) -> list[tuple[Run, Result]]:
    distinct = {run.key: run for run in runs}
    return [(run, results[key]) for key, run in distinct.items() if key in results]


def _target(check: Check) -> str:
    if check.high == math.inf:
        return f"at least {number(check.low)}"
    if check.low == -math.inf:
        return f"at most {number(check.high)}"
    return " to ".join(dict.fromkeys((number(check.low), number(check.high))))


def _note(result: Result) -> str:
    if result["status"] == FAILED:
        return f"failed: {result['error']}"
    if result["status"] == STOPPED:
        return "stopped unfinished at the time limit"
    if "pairs_per_second" in result:
        pairs, flops = result["pairs_per_second"] / 1e9, result["sgemm_flops"] / 1e9
        return f"{pairs:.2f} billion pairs a second; sgemm {flops:.0f} GFLOP/s"
    if "posterior" not in result:
        return ""
    note = f"{result['family']}, {result['posterior']}"
    if result["refinement_iterations"]:
        note += f", {result['refinement_iterations']} iterations"
        note += f" in {result['refinement_seconds']:.3g} s"
    return note
