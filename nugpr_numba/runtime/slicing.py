"""Ways to cut ``range(count)`` into slices. A ``step`` under one counts as one."""


def spans(count: int, step: int) -> list[slice]:
    """Cut into nearly equal slices of at most ``step``, so that shared work is balanced."""
    pieces = -(-count // max(step, 1))
    return [slice(count * at // pieces, count * (at + 1) // pieces) for at in range(pieces)]


def fixed_spans(count: int, step: int) -> list[slice]:
    """Cut into slices of exactly ``step`` and a remainder, when that size suits the hardware."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
