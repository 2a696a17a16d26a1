"""Things that are worth keeping between calls, and can be made again."""

from collections.abc import Callable, Hashable
from typing import Any

from nugpr_numba.backends.interface import Array, Backend


class Remembers:
    """What is remembered is never pickled, so a model fitted on a GPU opens anywhere."""

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        cache = vars(self).setdefault("_cache", {})
        if key not in cache:  # Two threads may both make it, which costs only time.
            cache[key] = make()
        return cache[key]

    def on_device(self, backend: Backend, attribute: str) -> Array:
        return self.remember(
            (attribute, backend.name), lambda: backend.to_device(getattr(self, attribute))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}
