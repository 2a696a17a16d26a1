"""Partitions of the rows, and their representatives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nugpr_numba.gp.clusters.grouping import ClusterRequest, make_clusters
from nugpr_numba.gp.neighbours import clustering
from nugpr_numba.gp.neighbours.clustering import Partition, balanced_clusters
from tests.problems import BACKEND, Problem, problems
from tests.strategies import seeds
from tests.tolerances import assert_close


def places_with_ties(seed, rows):
    rng = np.random.default_rng(seed)
    return np.rint(rng.choice([0.0, 1.0, 100.0]) * rng.normal(size=(rows, rng.integers(1, 4))))


def blobs(sizes):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return 100.0 * labels[:, None] * [1.0, -1.0] + rng.normal(size=(len(labels), 2)), labels


def as_sets(partition):
    return {frozenset(group.tolist()) for group in partition.groups}


@given(st.lists(st.integers(0, 9), min_size=1, max_size=40))
def test_a_partition_keeps_each_label_together_and_drops_empty_ones(labels):
    partition, X = Partition.of_labels(np.array(labels)), np.arange(len(labels))[:, None] ** 2.0
    codes = np.unique(labels, return_inverse=True)[1]
    assert partition.labels().tolist() == codes.tolist()
    means = [X[codes == code].mean(axis=0) for code in range(len(partition))]
    assert_close(partition.centroids(X), means, 1e-15)


@given(seeds, st.integers(1, 700), st.integers(1, 90))
def test_balanced_clusters_hold_every_row_once_in_nearly_equal_numbers(seed, rows, size):
    partition = balanced_clusters(places_with_ties(seed, rows), size)
    assert sorted(partition.rows) == list(range(rows))
    assert len(partition) == -(-rows // size)
    assert partition.sizes.max() <= min(size, partition.sizes.min() + 1)


@given(seeds, st.integers(1, 700), st.integers(1, 90), st.integers(1, 12))
def test_a_few_wanted_clusters_are_some_of_them_all(seed, rows, size, wanted):
    coords = places_with_ties(seed, rows)
    whole, few = balanced_clusters(coords, size), balanced_clusters(coords, size, wanted=wanted)
    assert len(few) == min(wanted, len(whole))
    assert as_sets(few) <= as_sets(whole)


def test_balanced_clusters_and_kmeans_find_groups_that_lie_apart():
    coords, labels = blobs([30] * 5)
    assert as_sets(balanced_clusters(coords, 30)) == as_sets(Partition.of_labels(labels))
    coords, labels = blobs([50, 1, 17, 30])
    assert as_sets(clustering.kmeans_clusters(coords, 4, 0)) == as_sets(Partition.of_labels(labels))


def test_kmeans_makes_no_more_clusters_than_there_are_distinct_rows():
    assert len(clustering.kmeans_clusters(np.tile([[0.0], [1.0]], (5, 1)), 4, 0)) == 2


@given(problems(), st.integers(1, 20))
def test_splitting_keeps_every_row_in_a_piece_of_its_own_cluster(problem, size):
    whole = Partition.of_labels(problem.labels)
    pieces, parents = clustering.split_large(whole, problem.data.X, size)
    assert sorted(pieces.rows) == list(range(len(problem.data)))
    assert pieces.sizes.max() <= size
    assert parents[pieces.labels()].tolist() == problem.labels.tolist()
    assert np.bincount(parents).tolist() == (-(-whole.sizes // size)).tolist()


@given(problems())
def test_a_medoid_is_the_member_most_like_the_others(problem):
    X, partition = problem.data.X, Partition.of_labels(problem.labels)
    medoids = clustering.medoids(BACKEND, problem.flat, X, partition)
    for medoid, group in zip(medoids, partition.groups, strict=True):
        sums = problem.kernel(X[group], X[group]).sum(axis=1)
        assert_close(sums[(X[group] == medoid).all(axis=1)], [sums.max()], 1e-13)


def test_rows_join_the_nearest_given_point_and_unused_points_are_dropped():
    problem = Problem.random(0, "matern32", [30, 20, 25])
    points, X = np.insert(problem.representatives, 1, 1e3, axis=0), problem.data.X
    request = ClusterRequest(representatives=points)
    clusters = make_clusters(BACKEND, problem.data, problem.flat, request, 0)
    chosen = np.linalg.norm(X - clusters.representatives[clusters.partition.labels()], axis=1)
    assert np.array_equal(clusters.representatives, problem.representatives)
    # The search rounds each column's weight, by up to 2%.
    assert (chosen <= 1.05 * np.linalg.norm(X[:, None] - points, axis=2).min(axis=1)).all()


def test_a_split_cluster_is_represented_by_its_pieces_and_a_whole_one_as_given():
    problem = Problem.random(0, "rbf", [40, 10])
    request = ClusterRequest(problem.labels, problem.representatives, cluster_size=20)
    clusters = make_clusters(BACKEND, problem.data, problem.flat, request, 0)
    pieces = [problem.data.X[group].mean(axis=0) for group in clusters.partition.groups[:2]]
    assert_close(clusters.representatives, [*pieces, problem.representatives[1]], 1e-14)
