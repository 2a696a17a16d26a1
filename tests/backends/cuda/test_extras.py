"""The extras of setup.cfg ask for a set of CUDA packages that can be imported together."""

from configparser import ConfigParser
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from tests.backends.cuda.requirements import require_toolchain

CUDA_VERSIONS = {"gpu": 12, "dev": 12, "gpu-cuda13": 13}


@pytest.fixture
def wanted(extra, pytestconfig):
    setup = ConfigParser()
    setup.read(pytestconfig.rootpath / "setup.cfg")
    lines = setup["options.extras_require"][extra].strip().splitlines()
    return {each.name: each for each in map(Requirement, lines)}


@pytest.mark.parametrize("extra", CUDA_VERSIONS)
def test_they_admit_the_numpy_that_is_tested_and_no_later_one(wanted):
    versions = ["2.4.6", "2.5.2", "2.6.0"]
    assert list(wanted["numpy"].specifier.filter(versions)) == versions[:2]


@pytest.mark.parametrize("extra", CUDA_VERSIONS)
def test_they_bring_the_bindings_that_cuda_core_needs(wanted, extra):
    """Without this, pip keeps the older bindings that PyTorch installed."""
    require_toolchain(compiler=False)
    (name,) = wanted["cuda-core"].extras
    (bindings,) = (
        each
        for each in map(Requirement, metadata.requires("cuda-core"))
        if each.name == "cuda-bindings" and each.marker.evaluate({"extra": name})
    )
    major = CUDA_VERSIONS[extra]
    assert f"{major}.99" in bindings.specifier and f"{major}.0.3" not in bindings.specifier
