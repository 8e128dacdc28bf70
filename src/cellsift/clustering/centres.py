"""Classes around centres, in any number of dimensions."""

import warnings

import numpy as np

from cellsift.records import Array, Indices

_MOST_POINTS = 5000  # more do not move the centres


def canonical_order(points: Array) -> Indices:
    """An order that depends on the points alone, so that the order of the cells cannot matter."""
    return np.lexsort(points.T[::-1])


def thinned(points: Array, most: int) -> Array:
    """At most `most` of the points, spread evenly over their canonical order."""
    order = canonical_order(points)
    return np.asarray(points[order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]])


def distances(points: Array, others: Array) -> Array:
    """Squared, and exact where two points are equal."""
    total = np.zeros((len(points), len(others)))
    for own, theirs in zip(points.T, others.T, strict=True):
        total += np.subtract.outer(own, theirs) ** 2
    return total


def nearest(points: Array, centres: Array) -> Indices:
    blocks = range(0, len(points), 20_000)
    return np.concatenate([distances(points[start : start + 20_000], centres).argmin(axis=1) for start in blocks])


def kmeans(points: Array, classes: int, seed: int) -> Indices:
    """The best of ten starts. SciPy's takes a third of the time of scikit-learn's to import."""
    from scipy.cluster.vq import kmeans2

    sample, random = thinned(points, _MOST_POINTS), np.random.default_rng(seed)
    classes = min(classes, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # a start may leave a class empty, and then loses
        tries = [kmeans2(sample, classes, 30, minit="++", seed=random) for _ in range(10)]
    return nearest(points, min(tries, key=lambda own: ((sample - own[0][own[1]]) ** 2).sum())[0])


def fuzzy_cmeans(points: Array, classes: int, seed: int) -> Indices:
    """Bezdek's fuzzy c-means with exponent 2, from a random start. Each point goes where it belongs most."""
    sample = thinned(points, _MOST_POINTS)
    membership = np.random.default_rng(seed).dirichlet(np.ones(classes), len(sample))
    for _ in range(200):
        weights = membership**2
        centres = weights.T @ sample / weights.sum(axis=0)[:, None]
        closeness = 1 / (distances(sample, centres) + 1e-30)
        earlier, membership = membership, closeness / closeness.sum(axis=1, keepdims=True)
        if np.abs(membership - earlier).max() < 1e-5:
            break
    return nearest(points, centres)


def lloyd(points: Array, classes: int, seed: int) -> Indices:
    """k-means from one random start, as papers run it. `kmeans` is the one to use."""
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings(action="ignore"):  # a start may leave a class empty
        return np.asarray(kmeans2(points, classes, 30, minit="points", seed=seed)[1], dtype=np.intp)
