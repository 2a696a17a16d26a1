"""The CPU's batched loss of predicting rows from their neighbours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.backends.cpu import CpuBackend
from tests.backends import vecchia_loss
from tests.reference import MATERN12, MATERN32, MATERN52, RBF
from tests.strategies import column_counts, seeds, sizes

families = st.lists(st.sampled_from([RBF, MATERN12, MATERN32, MATERN52]), min_size=1, max_size=3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    seeds, families, sizes(), st.sampled_from([2, 3, 9, 41, 64]), column_counts, st.integers(1, 4)
)
def test_the_loss_and_its_gradient(dtype, seed, families, batch, width, columns, outputs):
    vecchia_loss.check(CpuBackend(2), seed, families, batch, width, columns, outputs, dtype)
