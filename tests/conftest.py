"""Hypothesis profiles. The default is quick and repeatable; ``--hypothesis-profile long`` roams."""

import pytest
from hypothesis import HealthCheck, settings

# These hold assertions, and pytest explains failures only in the modules it rewrites.
pytest.register_assert_rewrite(
    "tests.backends.checks", "tests.backends.contract", "tests.backends.trial"
)

# No deadline, because the first example of a test may wait for Numba to compile.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=500, derandomize=False, print_blob=True
)
settings.load_profile("quick")
