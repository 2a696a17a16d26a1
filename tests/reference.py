"""The dense definitions that the package is held to, in float64. Imports nothing from it.

A ``kernel`` is anything with ``families``, ``ends_term``, ``shapes`` and ``scales``.
"""

import numpy as np

RBF, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC, PERIODIC, DOT_PRODUCT = range(7)

# Each stationary family, as a function of the distance between points and of its shape.
PROFILES = {
    RBF: lambda r, shape: np.exp(-(r**2)),
    MATERN12: lambda r, shape: np.exp(-r),
    MATERN32: lambda r, shape: (1 + r) * np.exp(-r),
    MATERN52: lambda r, shape: (1 + r + r**2 / 3) * np.exp(-r),
    RATIONAL_QUADRATIC: lambda r, shape: (1 + r**2) ** -shape,
    PERIODIC: lambda r, shape: np.exp(-shape * np.sin(r) ** 2),
}


def distances(left, right):
    """From differences, since expanding the square loses the digits of near rows."""
    return np.sqrt(sum(np.subtract.outer(a, b) ** 2 for a, b in zip(left.T, right.T, strict=True)))


def kernel_matrix(kernel, left, right=None):
    """``k(left, right)`` without noise, from points of shape (rows, factors * columns)."""
    left = np.asarray(left, np.float64)
    right = left if right is None else np.asarray(right, np.float64)
    factors = len(kernel.families)
    total, term = 0.0, 1.0
    for f, (a, b) in enumerate(
        zip(np.hsplit(left, factors), np.hsplit(right, factors), strict=True)
    ):
        if kernel.families[f] == DOT_PRODUCT:
            value = a @ b.T + kernel.shapes[f]
        else:
            value = PROFILES[kernel.families[f]](distances(a, b), kernel.shapes[f])
        term = term * kernel.scales[f] * value
        if kernel.ends_term[f]:
            total, term = total + term, 1.0
    return total


def indicator(labels):
    """``E``, of shape (rows, clusters), for labels counted from zero."""
    return np.eye(np.max(labels) + 1)[labels]


def diagonal_blocks(matrix, labels):
    """``matrix``, with zero wherever the row and the column are in different clusters."""
    return np.where(np.equal.outer(labels, labels), matrix, 0.0)


def clustered_covariance(covariance, labels, representative_covariance):
    """``K'' = B + E C E^T``, with ``C = K_rep - lambda_min(K_rep) I``.

    ``B`` is the diagonal blocks of ``covariance``, which holds the noise. ``K_rep`` holds none.
    """
    lowest = np.linalg.eigvalsh(representative_covariance)[0]
    coupling = representative_covariance - lowest * np.eye(len(representative_covariance))
    members = indicator(labels)
    return diagonal_blocks(covariance, labels) + members @ coupling @ members.T


def low_rank_covariance(covariance, labels, signal, chosen, ridge=1e-8):
    """Exact diagonal blocks, and between clusters the covariance of two kriging predictions.

    Each cluster's rows are predicted from its line of ``chosen``. ``signal`` holds no noise.
    """
    rows = chosen.ravel()
    between = signal[np.ix_(rows, rows)] * (1 + ridge * np.eye(len(rows)))
    within = diagonal_blocks(between, labels[rows])
    weights = np.linalg.solve(within, signal[rows] * np.equal.outer(labels[rows], labels))
    return np.where(np.equal.outer(labels, labels), covariance, weights.T @ between @ weights)


def gaussian_loss(covariance, y):
    """The negative log density of ``y`` under N(0, covariance), not divided by the rows.

    The columns of a 2-D ``y`` are independent draws, and their losses add.
    """
    y = np.reshape(y, (len(y), -1))
    lower = np.linalg.cholesky(covariance)
    fit = np.square(np.linalg.solve(lower, y)).sum()
    return 0.5 * (fit + y.size * np.log(2 * np.pi)) + y.shape[1] * np.log(np.diag(lower)).sum()


def pade_logdet(covariance, preconditioner, probes):
    """The 2-2 Pade estimate of ``log|covariance|`` on probes of shape (rows, m).

    With ``preconditioner = R^T R`` and ``A = R^-T covariance R^-1``, it is ``2 log|R|`` plus the
    mean of ``z^T (3 A^2 - 3 I) (A^2 + 4 A + I)^-1 z`` over the probes ``z``.
    """
    lower = np.linalg.cholesky(preconditioner)
    whitened = np.linalg.solve(lower, np.linalg.solve(lower, covariance).T)
    square, identity = whitened @ whitened, np.eye(len(whitened))
    logarithm = 3 * (square - identity) @ np.linalg.solve(square + 4 * whitened + identity, probes)
    return 2 * np.log(np.diag(lower)).sum() + (probes * logarithm).sum(axis=0).mean()


def posterior_mean(covariance, cross, y):
    """``covariance`` is of the training rows, noise included; ``cross`` is (test, training)."""
    return cross @ np.linalg.solve(covariance, y)


def posterior_covariance(covariance, cross, prior):
    """``prior`` is of the test rows. The result holds noise only if ``prior`` does."""
    return prior - cross @ np.linalg.solve(covariance, cross.T)


def leave_one_out(covariance, y):
    """The mean and the variance, noise included, of each row of ``y`` given all the others."""
    precision = np.linalg.inv(covariance)
    variance = 1 / np.diag(precision)
    return y - (variance[:, None] * precision) @ y, variance


def universal_kriging(covariance, cross, prior, basis, new_basis, y):
    """The mean and covariance at new rows, and the trend's coefficients, by the bordered system."""
    terms = basis.shape[1]
    bordered = np.block([[covariance, basis], [basis.T, np.zeros((terms, terms))]])
    right = np.hstack([cross, new_basis])
    solved = np.linalg.solve(bordered, np.concatenate([y, np.zeros((terms, *y.shape[1:]))]))
    return right @ solved, prior - right @ np.linalg.solve(bordered, right.T), solved[-terms:]


def contrasts(basis):
    """Orthonormal columns that span all that is orthogonal to the basis."""
    return np.linalg.svd(basis)[0][:, np.linalg.matrix_rank(basis) :]


def restricted_loss(covariance, basis, y):
    """`gaussian_loss` of the part of ``y`` that no trend in the basis can change."""
    free = contrasts(basis)
    return gaussian_loss(free.T @ covariance @ free, free.T @ y)


def restricted_leave_one_out(covariance, basis, y):
    """`leave_one_out`, with the trend's coefficients estimated without the row too."""
    free = contrasts(basis)
    precision = free @ np.linalg.solve(free.T @ covariance @ free, free.T)
    variance = 1 / np.diag(precision)
    return y - (variance[:, None] * precision) @ y, variance


def inverse_cholesky(matrix):
    """The lower triangular ``W`` with ``W matrix W^T = I``."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(np.asarray(matrix, np.float64))))


def derivative(function, step=1e-6):
    """The derivative at zero, by central differences. At a kink, the mean of the two slopes.

    Two steps are combined to cancel the first-order error that a kink would leave.
    """
    near = (function(step) - function(-step)) / (2 * step)
    far = (function(2 * step) - function(-2 * step)) / (4 * step)
    return 2 * near - far


def log_density_of_blocks(covariance, y, blocks):
    """The sum of ``log p(y[own] | y[given])`` over the ``(given, own)`` pairs of rows."""

    def loss(rows):
        return gaussian_loss(covariance[np.ix_(rows, rows)], y[rows]) if len(rows) else 0.0

    return sum(loss(given) - loss(np.append(given, own)) for given, own in blocks)


def block_precision(covariance, blocks):
    """The inverse covariance of the Gaussian whose log density is `log_density_of_blocks`."""
    precision = np.zeros(covariance.shape)
    for given, own in blocks:
        for sign, rows in ((1, np.append(given, own)), (-1, given)):
            precision[np.ix_(rows, rows)] += sign * np.linalg.inv(covariance[np.ix_(rows, rows)])
    return precision


def gradient(function, point, step=1e-5):
    """Of a smooth function, by fourth-order differences, with an axis of ``point`` first."""

    def rise(move):
        return function(point + move) - function(point - move)

    return np.array([(8 * rise(h) - rise(2 * h)) / (12 * step) for h in step * np.eye(len(point))])
