"""Classes around centres, in any number of dimensions."""

import numpy as np

from cellsift.core.arrays import Array, Indices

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
    """The best of ten k-means++ starts. Importing SciPy's or scikit-learn's would take longer than all the rest."""
    sample, random = thinned(points, _MOST_POINTS), np.random.default_rng(seed)
    tries = [_settled(sample, _spread_start(sample, classes, random)) for _ in range(10)]
    return nearest(points, min(tries, key=lambda centres: distances(centres, sample).min(axis=0).sum()))


def _spread_start(points: Array, classes: int, random: np.random.Generator) -> Array:
    """Each centre is drawn by its squared distance from those before (Arthur and Vassilvitskii 2007)."""
    rows = [int(random.integers(len(points)))]
    apart = distances(points[rows], points)[0]
    while len(rows) < classes and apart.any():
        rows.append(int(random.choice(len(points), p=apart / apart.sum())))
        apart = np.minimum(apart, distances(points[rows[-1:]], points)[0])
    return points[rows]


def _settled(points: Array, centres: Array) -> Array:
    """Lloyd's iterations. A centre without points stays where it is."""
    for _ in range(30):
        labels = (points @ (-2 * centres.T) + (centres**2).sum(axis=1)).argmin(axis=1)
        sizes = np.bincount(labels, minlength=len(centres))[:, None]
        sums = np.column_stack([np.bincount(labels, column, len(centres)) for column in points.T])
        earlier, centres = centres, np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
        if np.array_equal(earlier, centres):
            break
    return centres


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
    return nearest(points, _settled(points, np.random.default_rng(seed).permutation(points)[:classes]))
