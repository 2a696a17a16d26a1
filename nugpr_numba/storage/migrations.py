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


_STEPS = {1: _from_format_1}


def migrated(header: Record) -> Record:
    while header["format_version"] in _STEPS:
        header = _STEPS[header["format_version"]](header)
    return header
