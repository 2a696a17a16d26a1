"""Brings the header of an older format up to the current one, a format at a time.

A step spells out its values, since what an old file meant must not follow today's defaults.
"""

from typing import Any

Record = dict[str, Any]


def _from_format_1(header: Record) -> Record:
    """Format 1 held only `NuGPR`, with no trend, no weights and no ``alpha``."""
    added = {
        "trend": None,
        "alpha": None,
        "n_restarts_optimizer": 0,
        "copy_X_train": True,
        "n_targets": None,
    }
    return header | {
        "format_version": 2,
        "class": "NuGPR",
        "parameters": header["parameters"] | added,
        "fit_parameters": header["fit_parameters"] | added,
        "trend_columns": None,
    }


def _from_format_2(header: Record) -> Record:
    """Format 2 had only the paper's own settings, and did not say how its training went."""
    added = {
        "learning_rate": 0.05,
        "n_probes": 8,
        "cg_tolerance": 0.01,
        "off_diagonal_rank": 1,
        "outputs": "shared",
    }
    history = []
    for record in header["history"]:
        # The base was solved first. Which hyperparameter the others moved is not known.
        count = len(record["cg_iterations"])
        solves = ["perturbed" if at else "base" for at in range(count)]
        history.append(record | {"cg_solves": solves})
    # No estimator could set the trend's columns, so every file has them all.
    kept = {name: value for name, value in header.items() if name != "trend_columns"}
    return kept | {
        "format_version": 3,
        "parameters": header["parameters"] | added,
        "fit_parameters": header["fit_parameters"] | added,
        "history": history,
        "converged": None,
        "plan": [],
    }


_STEPS = {1: _from_format_1, 2: _from_format_2}


def migrated(header: Record) -> Record:
    while header["format_version"] in _STEPS:
        header = _STEPS[header["format_version"]](header)
    return header
