"""The weights with which several tests of one cell are combined into one estimate."""

import numpy as np

from cellsift.core.arrays import Array, Indices

SHRINKAGE_CELLS = 3  # our own choice: few cells say little of how errors correlate, so add 3 cells' worth of none


def cell_weights(groups: Indices) -> Array:
    """A weight for each row, such that the rows of each physical cell add up to 1."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.asarray(1 / counts[inverse])


def mean_of_repeats(group: Indices, estimates: Array, widening: Array) -> tuple[Array, Array, Indices]:
    """For each group of repeated tests: the inverse-variance mean, its interval's widening, and the number of tests."""
    weights = widening**-2
    total, counts = np.bincount(group, weights), np.bincount(group)
    total[counts == 0] = 1
    return np.bincount(group, weights * estimates) / total, np.sqrt(counts / total), counts


def fusion_weights(errors: Array, groups: Indices) -> Array:
    """Non-negative weights, adding up to 1, that give the weighted mean of the columns the least squared error."""
    if errors.shape[1] == 1:
        return np.ones(1)
    from scipy.optimize import nnls

    weights = cell_weights(groups)
    moments = (errors * weights[:, None]).T @ errors / weights.sum()
    moments += np.diag(np.diag(moments) * SHRINKAGE_CELLS / weights.sum() + 1e-12)
    cholesky = np.linalg.cholesky(moments)
    shares = nnls(cholesky.T, np.linalg.solve(cholesky, np.ones(len(cholesky))))[0]
    return np.asarray(shares / shares.sum())
