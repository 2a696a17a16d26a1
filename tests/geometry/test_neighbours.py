import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.geometry.neighbours import NeighbourSearch
from tests import reference
from tests.problems import share_of_examples
from tests.strategies import seeds


@share_of_examples(0.5)
@given(seeds, st.integers(4, 12), st.sampled_from([1, 7, 128, 1999]), st.sampled_from([3, 1e6]))
def test_a_batch_finds_the_nearest_rows_and_breaks_ties_as_one_place_does(
    seed, columns, count, levels
):
    rng = np.random.default_rng(seed)
    places = np.rint(levels * rng.normal(size=(2140 + seed % 40, columns)))
    places[[0, -1], 0] = 1e100
    queries, search = places[:140], NeighbourSearch(places[140:])
    nearest = search.nearest(queries, count, 2)
    assert "_boxes" in vars(search)

    distances = reference.distances(queries, search.places)
    found = np.take_along_axis(distances, nearest, axis=1)
    np.testing.assert_allclose(found, np.sort(distances)[:, :count], rtol=1e-12)
    for query, rows in zip(queries[:20], nearest, strict=False):
        assert sorted(search.nearest(query[None], count, 1)[0]) == sorted(rows)
