"""One example's traffic with a backend: awkward operands in, checked results out."""

from contextlib import contextmanager

import numpy as np

from tests.strategies import offsets_of
from tests.tolerances import tolerances


class Trial:
    def __init__(self, backend, seed, dtype):
        self.backend = backend
        self.rng = np.random.default_rng(seed)
        self.dtype = np.dtype(dtype)
        self.tolerance = tolerances(dtype)
        self.inputs = []

    def normal(self, *shape, dtype=None):
        return self.rng.normal(size=shape).astype(dtype or self.dtype)

    def put(self, array, writable=False):
        """``array`` on the device, as a view of a random kind.

        Unless it is ``writable``, the backend must leave it as it is.
        """
        # Whatever reads the gaps of a view gets a result that cannot pass.
        filler = np.nan if array.dtype.kind == "f" else 0
        kind = self.rng.choice(["plain", "plain", "transposed", "reversed", "offset", "strided"])
        shape, window = array.shape, slice(None)
        if kind == "reversed":
            window = slice(None, None, -1)
        elif kind == "offset":
            shape, window = (len(array) + 1, *array.shape[1:]), slice(1, None)
        elif kind == "strided":
            shape, window = [2 * size for size in shape], (slice(None, None, 2),) * array.ndim

        if kind == "transposed":
            base = array.T.copy()
        else:
            base = np.full(shape, filler, array.dtype)
            base[window] = array
        base.flags.writeable = bool(writable or self.rng.random() < 0.5)
        uploaded = self.backend.to_device(base)
        if not writable:
            self.inputs.append((uploaded, base.copy()))
        return uploaded.T if kind == "transposed" else uploaded[window]

    def get(self, array, dtype=None):
        """A result on the host. It must have ``dtype``, by default that of the trial."""
        assert isinstance(array, self.backend.xp.ndarray)
        result = self.backend.to_host(array)
        assert result.dtype == (dtype or self.dtype)
        return result

    def layout(self, sizes):
        return self.backend.layout(offsets_of(sizes))

    def read_blocks(self, blocks, sizes):
        """Each block as a host matrix, from one product with identities stacked on one another."""
        identities = np.vstack([np.eye(size, max(sizes), dtype=self.dtype) for size in sizes])
        stacked = self.get(self.backend.block_product(blocks, self.backend.to_device(identities)))
        return [part[:, : len(part)].astype(np.float64) for part in split(stacked, sizes)]


def split(array, sizes):
    return np.split(array, offsets_of(sizes)[1:-1])


@contextmanager
def trial_on(backend, seed, dtype=np.float64):
    with backend.session():
        trial = Trial(backend, seed, dtype)
        yield trial
        for uploaded, original in trial.inputs:
            np.testing.assert_array_equal(backend.to_host(uploaded), original, "an input changed")
