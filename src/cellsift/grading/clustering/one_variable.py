"""Classes along one variable."""

import numpy as np

from cellsift.core.arrays import Array, Indices


def equal_width(values: Array, classes: int) -> Indices:
    """Classes of equal width between the lowest and the highest value. Some may be empty."""
    edges = np.linspace(values.min(), values.max(), classes + 1)[1:-1]
    return np.searchsorted(edges, values, side="right")


def exact_kmeans(values: Array, classes: int) -> Indices:
    """The classes with the least sum of squares. On a line they are runs of the sorted values, so no seed is needed.

    Dynamic programming; the best last cut only moves right as the run grows, so each halving searches n cuts in all.
    """
    distinct, inverse, weights = np.unique(values, return_inverse=True, return_counts=True)
    size, centred = len(distinct), distinct - values.mean()
    number, total = (np.concatenate(([0.0], np.cumsum(column))) for column in (weights, weights * centred))
    # The sum of squares is constant but for -(sum)² / number of each run.
    best = np.concatenate(([np.inf], -(total[1:] ** 2) / number[1:]))
    cuts = []
    for done in range(1, min(classes, size)):
        new, cut = np.full(size + 1, np.inf), np.zeros(size + 1, dtype=np.intp)
        low, high, first, last = (np.array([bound]) for bound in (done + 1, size, done, size - 1))
        while len(low):
            end = (low + high) // 2
            tries = np.minimum(last, end - 1) - first + 1
            starts = np.cumsum(tries) - tries
            trial, ends = np.arange(tries.sum()) + np.repeat(first - starts, tries), np.repeat(end, tries)
            cost = best[trial] - (total[ends] - total[trial]) ** 2 / (number[ends] - number[trial])
            new[end] = np.minimum.reduceat(cost, starts)
            cut[end] = np.minimum.reduceat(np.where(cost == new[ends], trial, size), starts)
            low, high = np.concatenate((low, end + 1)), np.concatenate((end - 1, high))
            first, last = np.concatenate((first, cut[end])), np.concatenate((cut[end], last))
            low, high, first, last = (bounds[low <= high] for bounds in (low, high, first, last))
        best = new
        cuts.append(cut)
    edges = [size]
    for cut in reversed(cuts):
        edges.append(int(cut[edges[-1]]))
    return np.searchsorted(np.array(edges[::-1]), inverse, side="right")
