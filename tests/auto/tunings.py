"""Other tuning numbers for one model. The CUDA tests use these where there is no pandas."""

from dataclasses import replace


def tuned(model, **changes):
    model._tuning = replace(model._tuning, **changes)
    return model


def as_if_long(model):
    """Give a short table the members of a long one."""
    return tuned(model, last_exact_rows=(0, 1), first_warped_rows=(0, 1))
