"""What every backend must do. Subclass `BackendContract`, and give it a ``backend`` fixture."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nugpr_numba.errors import NotPositiveDefiniteError
from tests import strategies
from tests.backends import checks, vecchia_loss
from tests.backends.trial import trial_on
from tests.reference import DOT_PRODUCT, PERIODIC, RATIONAL_QUADRATIC, RBF, kernel_matrix
from tests.strategies import (
    SINGLE_FAMILIES,
    STRUCTURES,
    column_counts,
    dtypes,
    labels_of,
    offsets_of,
    random_kernel,
    random_points,
    random_positive_definite,
    seeds,
    vector_counts,
)
from tests.tolerances import assert_close


def examples(share=1.0):
    """A Hypothesis test that several classes can inherit, on a share of the profile's examples."""
    profile = settings()
    # A backend keeps no state between examples, so they may share one.
    harmless = [HealthCheck.differing_executors, HealthCheck.function_scoped_fixture]
    configure = settings(
        max_examples=round(share * profile.max_examples),
        suppress_health_check=[*profile.suppress_health_check, *harmless],
    )
    return lambda test: configure(given(data=st.data(), seed=seeds)(test))


def each(name, cases):
    return pytest.mark.parametrize(name, cases.values(), ids=list(cases))


each_dtype = each("dtype", {"float32": np.float32, "float64": np.float64})
each_family = each("structure", SINGLE_FAMILIES)
each_structure = each("structure", STRUCTURES)
each_poison = each("poison", {"negative": -1e4, "nan": np.nan})


class BackendContract:
    largest_size = 130  # Rows in one operand or cluster. A slow backend may lower it.

    def size(self, data, label, largest=np.inf):
        return data.draw(strategies.sizes(min(self.largest_size, largest)), label)

    def clusters(self, data, largest=np.inf):
        return data.draw(strategies.cluster_sizes(min(self.largest_size, largest)), "clusters")

    def kernel(self, data, trial, structure):
        return random_kernel(trial.rng, structure, data.draw(column_counts, "columns"))

    def neighbourhoods(self, data):
        """The batch, width and tail of an index."""
        width = self.size(data, "width")
        tail = data.draw(st.sampled_from([1, width]) | st.integers(1, width), "tail")
        return data.draw(st.integers(1, 5), "batch"), width, tail

    # Housekeeping

    def test_describes_itself(self, backend):
        assert backend.name in ("cpu", "cuda")
        assert backend.check_interval >= 1
        with backend.session():
            assert 0 < backend.chunk_bytes() <= backend.free_bytes()

    def test_work_goes_on_after_a_nested_session(self, backend):
        with trial_on(backend, 0) as outer, backend.annotate("outer"):
            with trial_on(backend, 1) as inner, backend.annotate("inner"):
                checks.matmul(inner, 3, 4, 5)
            checks.matmul(outer, 3, 4, 5)

    def test_sessions_and_annotations_let_errors_through(self, backend):
        with pytest.raises(KeyError), backend.session(), backend.annotate("failing"):
            raise KeyError

    def test_two_threads_can_be_in_a_session_at_once(self, backend):
        both_inside = Barrier(2, timeout=60)

        def work(seed):
            with trial_on(backend, seed) as trial:
                both_inside.wait()
                checks.matmul(trial, 3, 4, 5)

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(work, range(2)))

    @pytest.mark.parametrize("source", [np.float32, np.float64, np.int32, np.bool_])
    @pytest.mark.parametrize("target", [None, np.float32, np.float64])
    def test_transfers_keep_values(self, backend, source, target):
        array = (np.arange(24).reshape(4, 6) % 5 / 0.7).astype(source)[::2].T
        with trial_on(backend, 0) as trial:
            uploaded = backend.to_device(array, target)
            assert uploaded.flags.c_contiguous
            result = trial.get(uploaded, target or source)
            assert type(result) is np.ndarray
            np.testing.assert_array_equal(result, array.astype(target or source))
            np.testing.assert_array_equal(backend.to_host(uploaded[::2].T), result[::2].T)

    # Dense algebra

    @each_dtype
    @examples()
    def test_matmul(self, backend, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            checks.matmul(trial, *(self.size(data, name) for name in ("rows", "inner", "columns")))

    @each_dtype
    @examples()
    def test_column_dots(self, backend, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            checks.column_dots(trial, self.size(data, "rows"), data.draw(vector_counts))

    def test_sums_of_float32_are_kept_in_float64(self, backend):
        # No float32 is 2^30 + 32, in whatever order the terms are added.
        column = np.ones((33, 1), np.float32)
        column[0] = 2.0**30
        with trial_on(backend, 0, np.float32) as trial:
            vectors, ones = trial.put(column), trial.put(np.ones_like(column))
            dots = backend.column_dots(vectors, ones)
            sums = backend.cluster_sums(trial.layout([33]), ones[:, 0], vectors)
            assert trial.get(dots, np.float64).tolist() == [2**30 + 32]
            assert trial.get(sums, np.float64).tolist() == [[2**30 + 32]]

    @each_dtype
    @examples()
    def test_inverse_cholesky(self, backend, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            checks.inverse_cholesky(trial, self.size(data, "size"))

    @each("flaw", {"singular": 0.0, "indefinite": -1e4, "nan": np.nan})
    @examples()
    def test_a_matrix_without_a_factor_is_refused(self, backend, flaw, data, seed):
        size = self.size(data, "size")
        with trial_on(backend, seed, data.draw(dtypes)) as trial:
            matrix = random_positive_definite(trial.rng, size, trial.dtype)
            i, j = trial.rng.integers(size, size=2)
            if flaw == 0.0:
                matrix[i] = matrix[:, i] = 0.0
            else:
                matrix[i, j] = matrix[j, i] = flaw
            with pytest.raises(NotPositiveDefiniteError):
                backend.inverse_cholesky(trial.put(matrix, writable=True))
            blocks = backend.single_block(trial.put(matrix, writable=True))
            with pytest.raises(NotPositiveDefiniteError):
                backend.invert_cholesky_blocks(blocks)

    # Kernel tiles

    @each_structure
    @each_dtype
    @examples(0.4)
    def test_covariance(self, backend, structure, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.covariance(trial, kernel, self.size(data, "rows"), self.size(data, "others"))

    @examples()
    def test_covariance_of_any_sum_of_products(self, backend, data, seed):
        with trial_on(backend, seed, data.draw(dtypes)) as trial:
            kernel = self.kernel(data, trial, data.draw(strategies.structures, "structure"))
            checks.covariance(trial, kernel, self.size(data, "rows"), self.size(data, "others"))

    @each_family
    @each_dtype
    def test_covariance_at_every_distance(self, backend, structure, dtype):
        distance = np.geomspace(1e-9, 1e4, 600, dtype=dtype)[:, None]
        origin = np.zeros((1, 1), dtype)
        with trial_on(backend, 0, dtype) as trial:
            kernel = random_kernel(trial.rng, structure, 1)
            actual = trial.get(backend.covariance(kernel, trial.put(distance), trial.put(origin)))
        # Rounding a distance shifts the phase of a wave in proportion to it.
        scale = kernel_matrix(kernel, origin) * (1 + distance * (structure == [[PERIODIC]]))
        expected = kernel_matrix(kernel, distance, origin)
        assert_close(actual, expected, trial.tolerance.kernel, scale)

    @each_structure
    @each_dtype
    @examples(0.4)
    def test_kernel_product(self, backend, structure, dtype, data, seed):
        rows, others = self.size(data, "rows"), self.size(data, "others")
        with trial_on(backend, seed, dtype) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.kernel_product(trial, kernel, rows, others, data.draw(vector_counts))

    @each_structure
    @each_dtype
    @examples(0.4)
    def test_symmetric_product(self, backend, structure, dtype, data, seed):
        rows, parts = self.size(data, "rows"), data.draw(st.sampled_from([1, 2, 3, 7]), "parts")
        with trial_on(backend, seed, dtype) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.symmetric_product(trial, kernel, rows, data.draw(vector_counts), parts)

    @each_structure
    @each("indexed", {"all_points": False, "indexed": True})
    @examples(0.3)
    def test_input_gradient(self, backend, structure, indexed, data, seed):
        # The reference's cost grows with the square of the factors.
        rows = self.size(data, "rows", 130 if len(np.concatenate(structure)) == 1 else 33)
        width = self.size(data, "width") if indexed else None
        shared = data.draw(st.booleans(), "shared weights")
        with trial_on(backend, seed) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.input_gradient(trial, kernel, rows, self.size(data, "others"), width, shared)

    @each_structure
    @each_dtype
    @pytest.mark.parametrize("gap", [1e3, 1e6])
    def test_distant_rows_underflow_and_never_give_nan(self, backend, structure, dtype, gap):
        rows = 17
        with trial_on(backend, 0, dtype) as trial:
            kernel = random_kernel(trial.rng, structure, 2)
            points = random_points(trial.rng, kernel, rows, dtype)
            points += (gap * np.arange(rows, dtype=dtype))[:, None]
            here, wide = trial.put(points), trial.put(points.astype(np.float64))
            ones, low_rank = trial.put(np.ones((rows, 1))), trial.put(trial.normal(rows, 2))
            blocks = backend.single_block(trial.put(np.ones((rows, rows), dtype)))
            matrix = trial.get(backend.covariance(kernel, here, here))
            results = [
                backend.kernel_product(kernel, here, here, ones),
                backend.symmetric_product(kernel, here, ones),
                backend.input_gradient(kernel, wide, wide, ones.T),
                backend.contract_gradient(kernel, here, blocks, low_rank, low_rank),
            ]
            results = [trial.get(result, np.float64) for result in results]
        assert all(np.isfinite(result).all() for result in [matrix, *results])
        if not np.isin(kernel.families, [RATIONAL_QUADRATIC, PERIODIC, DOT_PRODUCT]).any():
            assert not (matrix - np.diag(np.diag(matrix))).any()
            for product in results[:2]:
                assert_close(product, np.full((rows, 1), kernel.scales), trial.tolerance.kernel)
            assert not results[2].any()
            assert not results[3][:, :-1].any()

    # Block-diagonal matrices

    @examples()
    def test_layout(self, backend, data, seed):
        sizes = self.clusters(data)
        with trial_on(backend, seed) as trial:
            layout = trial.layout(sizes)
            assert type(layout.offsets) is np.ndarray
            assert layout.offsets.tolist() == offsets_of(sizes).tolist()
            assert isinstance(layout.owner, backend.xp.ndarray)
            assert backend.to_host(layout.owner).tolist() == labels_of(sizes).tolist()

    @each_structure
    @each_dtype
    @examples(0.3)
    def test_covariance_blocks(self, backend, structure, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.covariance_blocks(trial, kernel, self.clusters(data))

    @each_dtype
    @each("masked", {"all_rows": False, "some_rows": True})
    @examples()
    def test_block_algebra(self, backend, dtype, masked, data, seed):
        sizes = self.clusters(data)
        with trial_on(backend, seed, dtype) as trial:
            blocks, _, _ = checks.make_blocks(trial, self.kernel(data, trial, [[RBF]]), sizes)
            checks.block_algebra(trial, blocks, sizes, data.draw(vector_counts), masked)

    @each_dtype
    @examples()
    def test_single_block(self, backend, dtype, data, seed):
        size = self.size(data, "size")
        with trial_on(backend, seed, dtype) as trial:
            matrix = random_positive_definite(trial.rng, size, dtype)
            blocks = backend.single_block(trial.put(matrix, writable=True))
            assert_close(trial.read_blocks(blocks, [size])[0], matrix, trial.tolerance.product)
            checks.block_algebra(trial, blocks, [size], data.draw(vector_counts), masked=False)

    @each_poison
    @examples()
    def test_one_block_without_a_factor_is_refused(self, backend, poison, data, seed):
        sizes = self.clusters(data)
        with trial_on(backend, seed, data.draw(dtypes)) as trial:
            kernel = random_kernel(trial.rng, [[RBF]], 2)
            points = random_points(trial.rng, kernel, sum(sizes), trial.dtype)
            diagonal = np.ones(sum(sizes), trial.dtype)
            diagonal[trial.rng.integers(sum(sizes))] = poison
            operands = trial.put(points), trial.put(diagonal), trial.layout(sizes)
            blocks = backend.covariance_blocks(kernel, *operands)
            with pytest.raises(NotPositiveDefiniteError):
                backend.invert_cholesky_blocks(blocks)

    @each_dtype
    @examples()
    def test_cluster_sums(self, backend, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            checks.cluster_sums(trial, self.clusters(data), data.draw(vector_counts))

    @each_dtype
    @examples()
    def test_add_off_diagonal(self, backend, dtype, data, seed):
        with trial_on(backend, seed, dtype) as trial:
            checks.add_off_diagonal(trial, self.clusters(data), data.draw(vector_counts))

    @each_structure
    @each_dtype
    @examples(0.3)
    def test_contract_gradient(self, backend, structure, dtype, data, seed):
        # The reference's cost grows with the square of the factors.
        sizes = self.clusters(data, 130 if len(np.concatenate(structure)) == 1 else 33)
        count, inverted = data.draw(st.integers(0, 11), "count"), data.draw(st.booleans())
        with trial_on(backend, seed, dtype) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.contract_gradient(trial, kernel, sizes, count, inverted)

    # Overlapping neighbourhoods

    @each_structure
    @examples(0.4)
    def test_conditional_factors(self, backend, structure, data, seed):
        rows = self.size(data, "rows")
        rank = self.size(data, "rank") if data.draw(st.booleans(), "has features") else 0
        with trial_on(backend, seed) as trial:
            kernel = self.kernel(data, trial, structure)
            checks.vecchia_factors(trial, kernel, rows, rank, *self.neighbourhoods(data))

    @each_poison
    @examples()
    def test_conditional_factors_flag_each_failure(self, backend, poison, data, seed):
        rows = self.size(data, "rows")
        with trial_on(backend, seed) as trial:
            kernel = random_kernel(trial.rng, [[RBF]], 2)
            checks.vecchia_factors(trial, kernel, rows, 3, *self.neighbourhoods(data), poison)

    @examples(0.6)
    def test_neighbourhood_loss(self, backend, data, seed):
        families = data.draw(st.lists(st.sampled_from(range(4)), min_size=1, max_size=3))
        batch, width = self.size(data, "batch", 9), data.draw(st.sampled_from([2, 3, 9, 41, 64]))
        columns, outputs = data.draw(column_counts), data.draw(st.integers(1, 9), "outputs")
        vecchia_loss.check(backend, seed, families, batch, width, columns, outputs)

    @examples(2)
    def test_gathered_and_scattered_products(self, backend, data, seed):
        rows, count = self.size(data, "rows"), data.draw(vector_counts)
        with trial_on(backend, seed) as trial:
            checks.gather_and_scatter(trial, rows, *self.neighbourhoods(data), count)
