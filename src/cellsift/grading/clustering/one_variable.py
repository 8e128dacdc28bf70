"""Classes along one variable."""

import numpy as np

from cellsift.core.arrays import Array, Indices


def equal_width(values: Array, class_count: int) -> Indices:
    """Each value's label among classes of equal width, from the lowest value to the highest."""
    edges = np.linspace(values.min(), values.max(), class_count + 1)[1:-1]
    return np.searchsorted(edges, values, side="right")


def exact_kmeans(values: Array, class_count: int) -> Indices:
    """Each value's label in the classes with the least sum of squares, which needs no seed.

    Along one variable, classes are runs of the sorted values, so dynamic programming finds the best cuts. `best[n]`
    is the least cost of the first n values, and `cut[n]` is where their last class starts. That cut never moves left
    as n grows. So the middle n of each range `low` to `high` is solved first, and bounds the cuts `first` to `last`
    that are tried in both halves.
    """
    distinct, inverse, weights = np.unique(values, return_inverse=True, return_counts=True)
    size, centred = len(distinct), distinct - values.mean()
    count, total = (np.concatenate(([0.0], np.cumsum(column))) for column in (weights, weights * centred))
    # A run costs −(its sum)² / its count. The rest of the sum of squares is the same for all cuts.
    best = np.concatenate(([np.inf], -(total[1:] ** 2) / count[1:]))
    cuts = []
    for cut_count in range(1, min(class_count, size)):
        new, cut = np.full(size + 1, np.inf), np.zeros(size + 1, dtype=np.intp)
        low, high, first, last = (np.array([bound]) for bound in (cut_count + 1, size, cut_count, size - 1))
        while len(low):
            end = (low + high) // 2
            tries = np.minimum(last, end - 1) - first + 1
            starts = np.cumsum(tries) - tries
            trial, ends = np.arange(tries.sum()) + np.repeat(first - starts, tries), np.repeat(end, tries)
            cost = best[trial] - (total[ends] - total[trial]) ** 2 / (count[ends] - count[trial])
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
