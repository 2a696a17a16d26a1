"""Ways to cut ``range(count)`` into slices. A ``step`` under one counts as one."""


def spans(count: int, step: int, workers: int = 1) -> list[slice]:
    """Cut into nearly equal slices of at most ``step``, with as many for each of the workers."""
    workers = max(workers, 1)
    pieces = min(-(-count // (max(step, 1) * workers)) * workers, count)
    return [slice(count * at // pieces, count * (at + 1) // pieces) for at in range(pieces)]


def fixed_spans(count: int, step: int) -> list[slice]:
    """Cut into slices of exactly ``step`` and a remainder, when that size suits the hardware."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
