"""Ways to cut ``range(count)`` into slices. A ``step`` under one counts as one."""


def spans(count: int, step: int) -> list[slice]:
    """Equal pieces of at most ``step``, for work that is shared out."""
    pieces = -(-count // max(step, 1))
    return [slice(count * at // pieces, count * (at + 1) // pieces) for at in range(pieces)]


def fixed_spans(count: int, step: int) -> list[slice]:
    """Pieces of exactly ``step`` and then the rest, for a size that suits the hardware."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
