"""A correlation matrix as a few common factors: the generalised Dunnett-Sobel model."""

import numpy as np
from scipy import optimize

from bayesrel._arguments import Array

EXACT = 1e-6
MOST_FACTORS = 20


def fit_error(correlation: Array, loadings: Array) -> float:
    """The largest error of any correlation."""
    return float(np.abs(np.triu(correlation - loadings @ loadings.T, 1)).max(initial=0))


def loadings_of(correlation: Array, count: int | None) -> Array:
    """A row for each component. By default there are as few columns as give the matrix."""
    size = len(correlation)
    if count is not None:
        return _fitted(correlation, min(count, size))
    variances, axes = np.linalg.eigh(correlation)
    # With the least eigenvalue left to the components themselves, the other axes are exact.
    excess = variances - max(variances[0], 0)
    exact = axes[:, excess > 1e-9] * np.sqrt(excess[excess > 1e-9])
    for count in range(1, min(exact.shape[1], 7)):
        if fit_error(correlation, loadings := _fitted(correlation, count)) <= EXACT:
            return loadings
    return exact if exact.shape[1] <= MOST_FACTORS else _fitted(correlation, MOST_FACTORS)


def _fitted(correlation: Array, count: int) -> Array:
    """By least squares off the diagonal, with no row longer than 1 (Song and Kang, 2009)."""
    size = len(correlation)
    shared = np.abs(correlation - np.eye(size)).max(axis=1)
    variances, axes = np.linalg.eigh(correlation - np.diag(1 - shared))
    start = axes[:, size - count :] * np.sqrt(np.maximum(variances[size - count :], 1e-6))

    def cost(flat: Array) -> tuple[float, Array]:
        rows = flat.reshape(size, count)
        misses = rows @ rows.T - correlation
        np.fill_diagonal(misses, 3 * np.maximum(misses.diagonal(), 0))
        return float((misses**2).sum() - 2 / 3 * (misses.diagonal() ** 2).sum()), 4 * (
            misses @ rows
        ).ravel()

    if not count:
        return start
    options = {"ftol": 1e-18, "gtol": 1e-11, "maxiter": 500}
    found = optimize.minimize(cost, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    rows = found.x.reshape(size, count)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)
