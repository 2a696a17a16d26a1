"""The figures of the nuGPR paper, drawn from our own measurements."""

import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from nugpr_numba.plotting import plot_covariance
from profiling.harness.report import OUR_COLOUR, PEER_COLOUR
from profiling.harness.runner import Runner
from profiling.harness.runs import Run, algorithm1_and_gpytorch

_PANELS = {"epoch_seconds": "training, s an epoch", "memory_mb": "MB above imports", "rmse": "RMSE"}
_SIDES = (("Algorithm 1", OUR_COLOUR), ("GPyTorch exact", PEER_COLOUR))


@dataclass(frozen=True)
class Comparison:
    problem: str
    epochs: int
    peer_epochs: int | None = None  # If given, GPyTorch is only timed, over this many epochs.

    @property
    def runs(self) -> tuple[Run, Run]:
        ours, peer = algorithm1_and_gpytorch(self.problem, self.epochs)
        if self.peer_epochs is None:
            return ours, peer
        label = f"GPyTorch exact, timed over {self.peer_epochs} epochs"
        settings = {"epochs": self.peer_epochs, "predicts": False}
        return ours, replace(peer, label=label, settings=settings)

    @property
    def epoch_counts(self) -> str:
        return f"{self.epochs} / {self.peer_epochs}" if self.peer_epochs else str(self.epochs)

    @property
    def caption(self) -> str:
        return f"{self.problem.removesuffix('-paper')}\n{self.epoch_counts.replace(' ', '')} epochs"

    def read(self, runner: Runner, name: str) -> list[float]:
        """Return one measurement for our run and for GPyTorch's, or NaN where it is missing."""
        values = []
        for run in self.runs:
            result = runner.results.get(run.key, {})
            training = result.get("fit_seconds", math.nan) - result.get("refinement_seconds", 0.0)
            figures = {**result, "epoch_seconds": training / run.settings["epochs"]}
            values.append(figures.get(name, math.nan))
        return values


def draw_measured(runner: Runner, comparisons: Sequence[Comparison], title: str) -> None:
    """Draw the time, memory and RMSE for each kind of data, and then the CG iterations."""
    if not comparisons:
        return
    groups: dict[str, list[Comparison]] = {}
    for each in comparisons:
        kind, synthetic, _ = each.problem.partition("/")
        groups.setdefault(kind if synthetic else "real", []).append(each)
    figure = Figure(figsize=(13, 0.5 + 2.7 * len(groups)), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(len(groups), len(_PANELS), squeeze=False)
    for axes, group in zip(grid, groups.values(), strict=True):
        for ax, (name, label) in zip(axes, _PANELS.items(), strict=True):
            _paired_bars(ax, group, [each.read(runner, name) for each in group], _SIDES)
            ax.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(runner.folder / "paper-comparison.png", dpi=100)

    figure = Figure(figsize=(3 + 0.8 * len(comparisons), 3.4), layout="constrained")
    ax = figure.add_subplot(ylabel="CG iterations a solve")
    counts = [[each.read(runner, n)[0] for n in ("cg_mean", "cg_most")] for each in comparisons]
    _paired_bars(ax, comparisons, counts, (("mean", OUR_COLOUR), ("most", "0.6")))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(runner.folder / "paper-cg.png", dpi=100)


def draw_fitted(runner: Runner, comparisons: Sequence[Comparison]) -> None:
    """Draw the prediction band of the smallest 1-D set, and a heat map of Kin40k's covariance."""
    ready = [each for each in comparisons if runner.is_finished(each.runs[0])]
    one_column = next((each for each in ready if each.problem.startswith("1d/")), None)
    if one_column is not None:
        _draw_bands(runner, one_column)
    kin40k = next((each for each in ready if each.problem == "kin40k-paper"), None)
    if kin40k is not None:
        figure = Figure(figsize=(8, 3.9), layout="constrained")
        ax = figure.add_subplot(title=f"Kin40k after {kin40k.epochs} epochs")
        plot_covariance(_kept(runner, kin40k.runs[0])["model"], ax=ax)
        figure.savefig(runner.folder / "paper-covariance.png", dpi=100)


def _paired_bars(
    ax: Axes,
    comparisons: Sequence[Comparison],
    pairs: Sequence[Sequence[float]],
    sides: Sequence[tuple[str, str]],
) -> None:
    coords = np.arange(len(comparisons))
    for shift, values, (label, colour) in zip((-0.2, 0.2), np.transpose(pairs), sides, strict=True):
        bars = ax.bar(coords + shift, values, 0.4, color=colour, label=label)
        ax.bar_label(bars, fmt=lambda v: f"{v:.0f}" if v >= 100 else f"{v:.3g}", fontsize=7)
    ax.set_xticks(coords, [each.caption for each in comparisons], fontsize=8)
    ax.margins(y=0.12)


def _draw_bands(runner: Runner, comparison: Comparison) -> None:
    runs = [run for run in comparison.runs if "rmse" in runner.results.get(run.key, {})]
    figure = Figure(figsize=(8, 2.9 * len(runs)), layout="constrained")
    axes = figure.subplots(len(runs), sharex=True, sharey=True, squeeze=False)[:, 0]
    for ax, run, (_, colour) in zip(axes, runs, _SIDES, strict=False):
        kept = _kept(runner, run)
        order = np.argsort(kept["problem"].X_test[:, 0])
        x, y = kept["problem"].X_test[order, 0], kept["problem"].y_test[order]
        mean, half_width = kept["mean"][order], ndtri(0.975) * kept["std"][order]
        ax.fill_between(x, mean - half_width, mean + half_width, color=colour, alpha=0.22, lw=0)
        ax.scatter(x, y, s=5, color="0.35", alpha=0.45, linewidths=0)
        ax.plot(x, mean, color=colour, linewidth=2)
        ax.set(title=f"{run.label}: mean, 95% band and test rows", ylabel="y")
    axes[-1].set_xlabel("x")
    figure.savefig(runner.folder / "paper-band.png", dpi=100)


def _kept(runner: Runner, run: Run) -> dict[str, Any]:
    return pickle.loads(runner.predictions_path(run).read_bytes())
