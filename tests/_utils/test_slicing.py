import pytest
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba._utils.slicing import fixed_spans, spans


@pytest.mark.parametrize("cut", [spans, fixed_spans])
@given(count=st.integers(0, 200), step=st.integers(0, 50))
def test_the_fewest_pieces_that_fit_the_step_cover_the_range_in_order(cut, count, step):
    pieces, most = cut(count, step), max(step, 1)
    assert [at for piece in pieces for at in range(piece.start, piece.stop)] == list(range(count))
    assert all(0 < piece.stop - piece.start <= most for piece in pieces)
    assert (len(pieces) - 1) * most < count


def test_only_fixed_spans_leave_a_short_piece():
    assert spans(9, 4) == [slice(0, 3), slice(3, 6), slice(6, 9)]
    assert fixed_spans(9, 4) == [slice(0, 4), slice(4, 8), slice(8, 9)]


@given(count=st.integers(0, 200), step=st.integers(1, 50), workers=st.integers(1, 5))
def test_each_worker_gets_as_many_spans(count, step, workers):
    pieces = spans(count, step, workers)
    assert [at for piece in pieces for at in range(piece.start, piece.stop)] == list(range(count))
    assert all(0 < piece.stop - piece.start <= step for piece in pieces)
    assert len(pieces) % workers == 0 or len(pieces) == count
    assert len(pieces) < len(spans(count, step)) + workers
