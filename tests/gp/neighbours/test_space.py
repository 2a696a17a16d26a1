"""The search space, and the searches for neighbours."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF

from nugpr_numba.gp.kernels.parameters import flatten
from nugpr_numba.gp.neighbours.search import NeighbourSearch, earlier_neighbours
from nugpr_numba.gp.neighbours.space import Extent, SearchSpace
from tests.reference import distances
from tests.strategies import column_counts, seeds
from tests.tolerances import assert_close

counts = st.sampled_from([1, 5, 40])


def random_places(rng, rows, columns):
    """On a coarse or a fine grid, so that some have ties and repeats."""
    return np.rint(rng.choice([2.0, 1e6]) * rng.normal(size=(rows, columns)))


def transform(X, lengthscales):
    return SearchSpace.of(flatten(RBF(lengthscales), X.shape[1]), X, Extent.of(X)).transform(X)


@given(seeds, st.integers(1, 400), column_counts, counts)
def test_the_nearest_rows_are_those_of_a_full_search(seed, rows, columns, count):
    everything = random_places(np.random.default_rng(seed), rows + 150, columns)
    coords, queries = everything[:rows], everything[-160:]
    found, gaps = NeighbourSearch(coords).nearest(queries, count, 2), distances(queries, coords)
    assert all(len(set(line)) == min(count, rows) for line in found)
    assert_close(np.take_along_axis(gaps, found, 1), np.sort(gaps)[:, :count], 1e-14)


@given(seeds, st.integers(1, 400), column_counts, counts)
def test_earlier_neighbours_are_the_nearest_of_the_earlier_rows(seed, rows, columns, count):
    coords = random_places(np.random.default_rng(seed), rows, columns)
    index = earlier_neighbours(coords, coords, np.arange(rows), count, 1)
    for row, (line, gaps) in enumerate(zip(index, distances(coords, coords), strict=True)):
        found = line[line >= 0]
        assert len(set(found)) == len(found)
        assert (found < row).all()
        assert_close(gaps[found], np.sort(gaps[:row])[: len(found)], 1e-14)


def test_few_earlier_neighbours_are_missed_when_the_order_is_random():
    coords = np.random.default_rng(0).normal(size=(2000, 3))
    found = (earlier_neighbours(coords, coords, np.arange(2000), 30, 1) >= 0).sum()
    assert found > 0.99 * np.minimum(np.arange(2000), 30).sum()


def test_the_path_visits_every_row_in_short_steps():
    coords = np.random.default_rng(0).uniform(size=(4000, 2))
    search = NeighbourSearch(coords)
    assert search.rank[search.path].tolist() == list(range(4000))
    assert np.linalg.norm(np.diff(coords[search.path], axis=0), axis=1).mean() < 0.1
    assert np.median(np.abs(search.rough_rank(coords + 1e-9) - search.rank)) < 64


@given(seeds)
def test_distances_in_the_space_are_in_lengthscales(seed):
    rng = np.random.default_rng(seed)
    X, lengthscales = rng.normal(size=(30, 3)), rng.uniform(0.1, 10.0, 3)
    stretch = np.ptp(transform(X, lengthscales), axis=0) / np.ptp(X / lengthscales, axis=0)
    assert stretch.max() / stretch.min() < 1.05  # Weights are rounded.


@given(seeds)
def test_the_space_is_the_same_in_any_units(seed):
    rng = np.random.default_rng(seed)
    X, lengthscales = rng.integers(10, size=(50, 3)) * 1.0, rng.uniform(0.1, 10.0, 3)
    units = 10.0 ** rng.uniform(-9, 9, 3)
    assert np.array_equal(
        transform((X + 1e3) * units, lengthscales * units), transform(X, lengthscales)
    )
