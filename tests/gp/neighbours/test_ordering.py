"""The order of blocks, and the rows that each is conditioned on."""

from graphlib import TopologicalSorter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from tests.problems import BLOCK_ROWS, NEIGHBOURS, blocks_of
from tests.reference import distances
from tests.strategies import seeds

row_counts = st.sampled_from([1, 2, BLOCK_ROWS, BLOCK_ROWS + 1, 200, 777, 3000])


def random_places(seed, rows):
    rng = np.random.default_rng(seed)
    return np.rint(rng.choice([0.0, 2.0, 1e6]) * rng.normal(size=(rows, rng.integers(1, 5))))


@given(seeds, row_counts)
def test_the_blocks_factorise_a_density(seed, rows):
    # They do if each row is in one block, and no block depends on itself through others.
    blocks = blocks_of(
        vecchia_blocks(random_places(seed, rows), BLOCK_ROWS, NEIGHBOURS, seed, 1), BLOCK_ROWS
    )
    assert sorted(np.concatenate([own for _, own in blocks])) == list(range(rows))
    owner = {row: at for at, (_, own) in enumerate(blocks) for row in own}
    parents = {at: {owner[row] for row in given} for at, (given, _) in enumerate(blocks)}
    assert len(list(TopologicalSorter(parents).static_order())) == len(blocks)
    assert all(len(set(given)) == len(given) for given, _ in blocks)


@given(seeds, row_counts, st.integers(1, 20))
def test_a_sample_holds_distinct_blocks_of_the_whole(seed, rows, wanted):
    coords = random_places(seed, rows)
    whole, sample = (
        vecchia_blocks(coords, BLOCK_ROWS, NEIGHBOURS, seed, 1, each) for each in (None, wanted)
    )
    owns = [{tuple(line) for line in index[:, -BLOCK_ROWS:]} for index in (sample, whole)]
    assert owns[0] <= owns[1]
    assert len(owns[0]) == len(sample) >= min(wanted, len(whole)) / 2


def test_blocks_are_conditioned_on_many_near_rows():
    coords = np.random.default_rng(0).uniform(size=(6000, 2))
    index = vecchia_blocks(coords, BLOCK_ROWS, NEIGHBOURS, 0, 1)
    blocks = [block for block in blocks_of(index, BLOCK_ROWS) if len(block[0])]
    gaps = [distances(coords[given], coords[own]).mean() for given, own in blocks]
    assert np.median(gaps) < 0.2  # Random rows of the unit square lie 0.52 apart.
    assert (index[:, :-BLOCK_ROWS] >= 0).mean() > 0.9
    assert np.array_equal(index, vecchia_blocks(coords, BLOCK_ROWS, NEIGHBOURS, 0, 2))
