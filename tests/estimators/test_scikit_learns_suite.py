"""scikit-learn's own tests of its GP, run from the installed package with `NuGPR` swapped in."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sklearn.gaussian_process.tests import test_gpr

from nugpr_numba import NuGPR

CHECKOUT = Path(__file__).parents[2]


def with_their_defaults(kernel=None, **parameters):
    return NuGPR(kernel, **{"alpha": 1e-10, "normalize_y": False} | parameters)


def pytest_configure(config):
    """The child run loads this module as a plugin, and that makes the swap."""
    test_gpr.GaussianProcessRegressor = with_their_defaults


def test_only_the_cases_that_the_migration_page_names_differ(tmp_path):
    if not hasattr(test_gpr, "test_gpr_predict_no_cov_no_std_return"):
        pytest.skip("The migration page describes a later scikit-learn.")
    options = ["-q", "-rf", "--tb=no", "--noconftest", "-p", __name__, "-p", "no:cacheprovider"]
    options += ["-m", "not xfail"]  # Those cases fail on scikit-learn's own GP too.
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "-c", os.devnull, test_gpr.__file__],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(CHECKOUT), "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    failed = re.findall(r"^FAILED \S*::(\w+)", done.stdout, re.M)
    passed = int(re.search(r"(\d+) passed", done.stdout)[1])
    page = (CHECKOUT / "docs/migrating.md").read_text()
    assert failed, "The swap did not take place."
    assert [name for name in failed if f"`{name}`" not in page] == []
    assert passed > 0.9 * (passed + len(failed))
