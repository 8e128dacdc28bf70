"""Intervals from the errors on left-out cells, and the weights with which several tests are combined."""

import numpy as np

from cellsift.core.arrays import Array, Indices

COVERAGE = 0.9
FEWEST_FOR_INTERVAL = 9  # with n cells the largest error covers a new one with probability n / (n + 1)
_MANY = 30


def cell_weights(groups: Indices) -> Array:
    """Weights that add up to 1 for each physical cell."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.asarray(1 / counts[inverse])


def conformal_quantile(scores: Array, groups: Indices) -> float:
    """The score that a new cell stays within, nine times in ten; the largest if the cells are too few.

    Each physical cell weighs the same, however many tests and ageing states it has. A few scores may all be small
    by luck, so the result is never below what normal errors of the same size would need.
    """
    order = np.argsort(scores, kind="stable")
    weights = cell_weights(groups)
    covered = np.cumsum(weights[order]) / weights.sum()
    size = _effective_size(scores, groups)
    rank = np.searchsorted(covered, COVERAGE * (size + 1) / size - 1e-9)
    conformal = float(scores[order[min(int(rank), len(order) - 1)]])
    if size > _MANY:
        return conformal
    student = 1.645 + 1.524 / size + 1.42 / size**2  # the 95% point of Student's t (Abramowitz and Stegun 26.7.5)
    return max(conformal, student * float(np.sqrt(np.average(scores**2, weights=weights))))


def _effective_size(scores: Array, groups: Indices) -> float:
    """How many independent scores these are worth, given that those of one physical cell resemble each other (Kish)."""
    _, inverse, counts = np.unique(groups, return_inverse=True, return_counts=True)
    if len(counts) in (1, len(scores)):
        return float(len(counts))
    means = np.bincount(inverse, scores) / counts
    within = ((scores - means[inverse]) ** 2).sum() / (len(scores) - len(counts))
    each = 1 / np.mean(1 / counts)
    between = max(means.var(ddof=1) - within / each, 0)
    alike = between / (between + within) if between + within else 1.0
    return float(len(counts) * each / (1 + (each - 1) * alike))


def fusion_weights(errors: Array, groups: Indices) -> Array:
    """Non-negative weights, adding up to 1, that give the columns' weighted mean the least squared error."""
    if errors.shape[1] == 1:
        return np.ones(1)
    from scipy.optimize import nnls

    weights = cell_weights(groups)
    moments = (errors * weights[:, None]).T @ errors / weights.sum()
    # A few cells say little about how the errors go together, so lean towards their being independent.
    moments += np.diag(np.diag(moments) * 3 / weights.sum() + 1e-12)
    root = np.linalg.cholesky(moments)
    shares = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return np.asarray(shares / shares.sum())
