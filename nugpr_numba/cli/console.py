"""Text for a terminal."""

import re
import sys
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Drops the control characters with which a cell could command a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)


def one_line(text: str) -> str:
    return " ".join(text.split())


def show(text: str = "") -> None:
    print(printable(text), flush=True)


def tell(text: str) -> None:
    """Writes to standard error, which keeps standard output clean for a table."""
    print(printable(text), file=sys.stderr, flush=True)


def aligned(rows: Iterable[Sequence[str]]) -> str:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def figure(value: float) -> str:
    """Four significant digits, with no exponent for the large values of everyday tables."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
