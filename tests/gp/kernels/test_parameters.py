"""Any sum of products of scikit-learn's kernels, flattened, is the same function of theta."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.kernels.named import SMOOTHNESS, has_noise, named_kernel
from nugpr_numba.gp.kernels.parameters import flatten, parametrise
from tests import reference
from tests.problems import BACKEND, share_of_examples
from tests.strategies import seeds
from tests.tolerances import assert_close

COLUMNS = 2
values = st.floats(0.5, 2.0)
bounds = st.sampled_from([(1e-3, 1e3), (1e-2, 1e1), "fixed"])
lengths = values | st.lists(values, min_size=COLUMNS, max_size=COLUMNS)
leaves = st.one_of(
    st.builds(sk.RBF, lengths, bounds),
    st.builds(sk.Matern, lengths, bounds, st.sampled_from([0.5, 1.5, 2.5, np.inf])),
    st.builds(sk.RationalQuadratic, values, values, bounds, bounds),
    st.builds(sk.ExpSineSquared, values, values, bounds, bounds),
    st.builds(sk.DotProduct, values, bounds),
    st.builds(sk.ConstantKernel, values, bounds),
)
operators = st.sampled_from([operator.add, operator.mul])
signals = st.recursive(
    leaves, lambda parts: st.builds(lambda f, a, b: f(a, b), operators, parts, parts), max_leaves=5
)
whites = st.builds(sk.WhiteKernel, values, bounds)
noises = st.one_of(
    whites,
    st.builds(operator.add, whites, whites),
    st.builds(lambda white: 2.0 * (sk.RBF() + white), whites),
)
kernels = st.one_of(
    signals,
    noises,
    st.builds(operator.add, signals, noises),
    st.builds(operator.add, noises, signals),
)


def dense(flat, X):
    points = flat.embed(X, X.mean(axis=0))
    return reference.kernel_matrix(flat, points) + flat.noise_variance * np.eye(len(X))


@share_of_examples(3)
@given(kernels, seeds)
def test_the_flat_form_is_scikit_learns_kernel_at_any_theta(kernel, seed):
    rng = np.random.default_rng(seed)
    X, parametrisation = rng.normal(size=(7, COLUMNS)), parametrise(kernel, COLUMNS)
    assert_close(parametrisation.start, kernel.theta, 1e-15, 1.0)
    assert_close(parametrisation.bounds, kernel.bounds.reshape(-1, 2), 1e-15)
    theta = kernel.theta + rng.uniform(-0.5, 0.5, len(kernel.theta))
    assert_close(dense(parametrisation.flat(theta), X), kernel.clone_with_theta(theta)(X), 1e-13)
    described, moved = parametrisation.describe(theta), parametrisation.kernel_at(theta)
    for name, value in described.items():
        assert_close(value, moved.get_params()[name], 1e-15)


@share_of_examples(2)
@given(kernels.filter(lambda kernel: len(kernel.theta)), seeds)
def test_the_chain_rule_gives_scikit_learns_gradient(kernel, seed):
    rng = np.random.default_rng(seed)
    X, parametrisation = rng.normal(size=(7, COLUMNS)), parametrise(kernel, COLUMNS)
    weights, none = np.cov(rng.normal(size=(7, 3))), np.empty((7, 0))
    flat = parametrisation.flat(kernel.theta)
    blocks = BACKEND.single_block(weights.copy())
    gradients = BACKEND.contract_gradient(flat, flat.embed(X, X[0]), blocks, none, none)
    actual = parametrisation.gradient(kernel.theta, gradients, weights.trace())
    terms = weights[:, :, None] * kernel(X, eval_gradient=True)[1]
    assert_close(actual, terms.sum(axis=(0, 1)), 1e-13, np.abs(terms).sum())


@pytest.mark.parametrize(
    "kernel",
    [sk.RBF() ** 2, sk.Matern(nu=2.0), sk.PairwiseKernel(), sk.DotProduct() * sk.WhiteKernel()],
    ids=["power", "nu", "pairwise", "varying_noise"],
)
def test_what_has_no_flat_form_is_refused(kernel):
    with pytest.raises(UnsupportedKernelError):
        flatten(1.0 * kernel + sk.WhiteKernel(), COLUMNS)


@pytest.mark.parametrize("name", SMOOTHNESS)
def test_a_named_kernel_follows_the_units_of_the_data(name):
    X, units = np.random.default_rng(0).normal(size=(7, COLUMNS)), np.array([1e-6, 1e9])
    plain = named_kernel(name, np.ones(COLUMNS), np.ones(COLUMNS), 1.0)
    scaled = named_kernel(name, units, units, 1e4)
    assert getattr(plain.k2, "nu", np.inf) == SMOOTHNESS[name]
    assert_close(scaled(X * units), 1e4 * plain(X), 1e-14)
    room = plain.bounds - plain.theta[:, None]
    assert_close(scaled.bounds - scaled.theta[:, None], room, 1e-14)


def test_noise_is_found_anywhere_in_a_kernel():
    noisy = sk.RBF() + sk.WhiteKernel()
    assert all(map(has_noise, (sk.WhiteKernel(), 2.0 * noisy, noisy**2)))
    assert not has_noise(2.0 * sk.RBF() ** 2)
