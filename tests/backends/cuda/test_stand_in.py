"""The stand-in for CuPy is as strict and as unhelpful as the real one."""

# ruff: noqa: E402
import pickle

import numpy as np
import pytest

from tests.backends.contract import each
from tests.backends.cuda.requirements import require_toolchain

require_toolchain(compiler=False)

from nugpr_numba.backends.cuda.libraries import load_libraries
from tests.backends.cuda.harness.namespace import make_libraries

HOST = np.array([[4.0, 2.0], [2.0, 5.0]])


@pytest.fixture
def stand_in():
    return make_libraries(lambda: 0)


@pytest.fixture(params=["stand_in", pytest.param("device", marks=pytest.mark.gpu)])
def libraries(request, stand_in):
    """On a device, these tests hold the real CuPy to what the stand-in assumes of it."""
    return load_libraries() if request.param == "device" else stand_in


@each(
    "mix",
    {
        "operator": lambda xp, device: device + HOST,
        "reflected": lambda xp, device: HOST * device,
        "function": lambda xp, device: xp.concatenate([device, HOST]),
        "conversion": lambda xp, device: np.asarray(device),
    },
)
def test_host_and_device_arrays_do_not_mix(libraries, mix):
    with pytest.raises(TypeError):
        mix(libraries.cupy, libraries.cupy.asarray(HOST))


def test_a_reduction_stays_on_the_device(libraries):
    assert isinstance(libraries.cupy.asarray(HOST).sum(), libraries.cupy.ndarray)


def test_what_only_numpy_has_is_refused(stand_in):
    xp = stand_in.cupy
    device = xp.asarray(HOST)
    with pytest.raises(AttributeError):
        xp.busday_count  # noqa: B018
    with pytest.raises(TypeError):
        device.sum(where=True)
    with pytest.raises(TypeError):
        xp.add(device, device, where=True)


def test_a_device_array_in_a_pickle_is_refused(stand_in):
    with pytest.raises(TypeError, match="without a GPU"):
        pickle.dumps(stand_in.cupy.asarray(HOST))
