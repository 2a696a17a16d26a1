"""A user's own code. Pickled samples name it by this path, so it cannot move."""

import numpy as np
from scipy.optimize import minimize
from sklearn.gaussian_process.kernels import RBF, GenericKernelMixin, Kernel


class Doubled(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        result = super().__call__(X, Y, eval_gradient)
        if eval_gradient:
            return 2 * result[0], 2 * result[1]
        return 2 * result

    def diag(self, X):
        return np.full(len(X), 2.0)


class SharedLetters(GenericKernelMixin, Kernel):
    """Between two words: how many distinct letters they share."""

    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        others = X if Y is None else Y
        matrix = np.array([[len(set(one) & set(other)) for other in others] for one in X], float)
        if eval_gradient:
            return matrix, np.empty((*matrix.shape, 0))
        return matrix

    def diag(self, X):
        return np.array([len(set(word)) for word in X], float)

    def is_stationary(self):
        return False


def by_tnc(objective, start, bounds):
    result = minimize(objective, start, method="TNC", jac=True, bounds=bounds)
    return result.x, result.fun
