"""The figures that sum up a suite, and its worst tables."""

import numpy as np
import pandas as pd

_WORST_SHOWN = 3


def _geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _errors(ratios: pd.Series) -> str:
    worst = ", ".join(f"{name} {x:.3f}" for name, x in ratios.nlargest(_WORST_SHOWN).items())
    wins = f"wins {(ratios < 1).sum()} of {len(ratios)}"
    return f"error {_geometric_mean(ratios):.4f}, {wins}, worst {worst}"


def against_peer(ours: pd.DataFrame, peer_errors: pd.Series) -> list[str]:
    """Return a line for the real targets, and one for the classes if there are any."""
    ratios = ours.error / peer_errors[ours.index]
    is_real = ours.reindex(columns=["crps"]).crps.notna()
    groups = {"real targets": ratios[is_real], "classes": ratios[~is_real]}
    return [f"{name}: {_errors(group)}" for name, group in groups.items() if len(group)]


def against_checkout(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """Return the ratios over the other checkout's figures, on the tables that both finished."""
    ratios = (ours / theirs).dropna(subset="error")
    means = [
        f"{name} {_geometric_mean(ratios[name]):.3f}"
        for name in ("crps", "seconds")
        if name in ratios
    ]
    return ", ".join([*means, _errors(ratios.error)])


def alone(figures: pd.DataFrame) -> str:
    """Return the total time, and how well the 95% intervals cover."""
    text = f"{figures.seconds.sum():.1f} s"
    if "coverage" not in figures:
        return text
    coverage = 100 * figures.coverage.dropna()
    return (
        f"{text}, coverage {coverage.mean():.1f}%, mean miss {(coverage - 95).abs().mean():.1f} "
        f"points, least {coverage.min():.1f}% on {coverage.idxmin()}"
    )
