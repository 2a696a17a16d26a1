"""Numbers and tables in Markdown."""

import math
from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    """Format a number to four significant digits, but write a large one in full."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
