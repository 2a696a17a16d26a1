"""Things that are worth keeping between calls, and can be made again."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

from nugpr_numba.backends.interface import Array, Backend


def _give_back(arrays: dict[Hashable, Any], backend: Backend) -> None:
    arrays.clear()
    backend.release_memory()


class Remembers:
    """What is remembered is never pickled, so a model fitted on a GPU opens anywhere."""

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        cache = vars(self).setdefault("_cache", {})
        if key not in cache:  # Two threads may both make it, which costs only time.
            cache[key] = make()
        return cache[key]

    def remember_on(self, backend: Backend, key: Hashable, make: Callable[[], Any]) -> Any:
        """Remember something that holds memory of the device, which gets it back when we die."""

        def new_store() -> dict[Hashable, Any]:
            store: dict[Hashable, Any] = {}
            if backend.has_own_memory:
                weakref.finalize(self, _give_back, store, backend).atexit = False
            return store

        store = self.remember(("device", backend.name), new_store)
        if key not in store:
            store[key] = make()
        return store[key]

    def on_device(self, backend: Backend, attribute: str) -> Array:
        return self.remember_on(
            backend, attribute, lambda: backend.to_device(getattr(self, attribute))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}
