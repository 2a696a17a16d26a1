import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.backends.cpu.boxes import Boxes
from nugpr_numba.gp.neighbours.search import NeighbourSearch
from tests import reference
from tests.problems import share_of_examples
from tests.strategies import seeds


@share_of_examples(0.5)
@given(seeds, st.integers(2, 12), st.sampled_from([1, 7, 128, 1999]), st.sampled_from([3, 1e6]))
def test_a_batch_finds_the_nearest_rows_and_breaks_ties_as_one_place_does(
    seed, columns, count, levels
):
    rng = np.random.default_rng(seed)
    coords = np.rint(levels * rng.normal(size=(2140 + seed % 40, columns)))
    coords[[0, -1], 0] = 1e100
    queries, search = coords[:140], NeighbourSearch(coords[140:])
    nearest = search.nearest(queries, count, 2)
    assert search._boxes is not None

    distances = reference.distances(queries, search.coords)
    found = np.take_along_axis(distances, nearest, axis=1)
    np.testing.assert_allclose(found, np.sort(distances)[:, :count], rtol=1e-12)
    for query, rows in zip(queries[:20], nearest, strict=False):
        assert sorted(search.nearest(query[None], count, 1)[0]) == sorted(rows)


@given(
    seeds,
    st.sampled_from([1, 31, 32, 33, 1024, 1025, 33_000]),
    st.integers(1, 9),
    st.sampled_from([1, 5, 70]),
    st.sampled_from([0.0, 0.6]),
    st.sampled_from([1, 1e6]),
)
def test_boxes_find_the_nearest_rows_to_within_the_slack(seed, rows, columns, count, slack, levels):
    rng, count = np.random.default_rng(seed), min(count, rows)
    coords = np.rint(levels * rng.standard_t(2, (rows, columns)))
    queries = levels * rng.standard_t(1, (7, columns))
    squares, found = Boxes.of(coords, 2).nearest(queries, count, 2, slack)

    distances = reference.distances(queries, coords)
    own, least = np.take_along_axis(distances, found, axis=1), np.sort(distances)[:, :count]
    np.testing.assert_allclose(np.sqrt(squares), own, rtol=1e-12)
    assert all(len(set(each)) == count for each in found)
    assert (least * (1 - 1e-12) <= own).all()
    assert (own <= least * (1 + slack + 1e-12)).all()
