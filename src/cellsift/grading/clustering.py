"""Classes of similar cells. A point is one cell's row of numbers, and a label is the number of its class."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.grading.affinity import adaptive_solutions, even_sample, nearest, solution_with, squared_distances

MAX_DEFAULT_CLASSES = 8  # our own choice: a bench has room for about so many bins
MIN_CELLS_TO_SPLIT = 4  # our own choice: fewer cells cannot make two pairs

MAX_FITTED_POINTS = 5000  # our own choice: more points hardly move the centres
KMEANS_STARTS = 10  # our own choice: one start often ends in a poor local minimum
KMEANS_ITERATIONS = 30  # our own choice: after so many the centres hardly move
FUZZY_ITERATIONS, FUZZY_TOLERANCE = 200, 1e-5  # our own choice: so small a change of membership moves no cell


@dataclass(frozen=True, eq=False)
class Classes:
    labels: Indices
    from_small_class: Mask  # the point's class was too small, so it joined the nearest one
    silhouettes: Mapping[int, float] = field(default_factory=dict)  # by number of classes, where that was searched


def classify(points: Array, method: str, class_count: int | None, seed: int) -> Classes:
    """Sort points into classes, which are counted from 0 in no particular order. The points' order does not matter.

    The columns must be on comparable scales. `method` is "affinity", "fuzzy", "kmeans", or "equal-width", which uses
    only the first column. Without a `class_count`, affinity propagation finds it, and the others take half the square
    root of the number of cells.
    """
    no_point = np.zeros(len(points), dtype=bool)
    if method == "affinity":
        solutions = adaptive_solutions(points)
        best = max(solutions.values(), key=lambda solution: solution.silhouette, default=None)
        chosen = solution_with(points, class_count) if class_count else best
        labels, from_small_class = chosen.labels(points) if chosen else (np.zeros(len(points), dtype=np.intp), no_point)
        return Classes(labels, from_small_class, {count: solution.silhouette for count, solution in solutions.items()})
    fewest = 1 if len(points) < MIN_CELLS_TO_SPLIT else 2
    class_count = class_count or int(np.clip(round(np.sqrt(len(points) / 4)), fewest, MAX_DEFAULT_CLASSES))
    if method == "equal-width":
        edges = np.linspace(points[:, 0].min(), points[:, 0].max(), class_count + 1)[1:-1]
        return Classes(np.searchsorted(edges, points[:, 0], side="right"), no_point)
    if method == "kmeans" and points.shape[1] == 1:
        return Classes(exact_kmeans(points[:, 0], class_count), no_point)
    return Classes((fuzzy_cmeans if method == "fuzzy" else kmeans)(points, class_count, seed), no_point)


def weakest_first(labels: Indices, health: Array) -> Indices:
    """The labels renumbered from 1, in the order of the classes' mean health."""
    inverse = np.unique(labels, return_inverse=True)[1]
    means = np.bincount(inverse, np.nan_to_num(health)) / np.maximum(np.bincount(inverse, np.isfinite(health)), 1)
    return np.argsort(np.argsort(means, kind="stable"))[inverse] + 1


def agreement(first: Indices, second: Indices) -> float:
    """The fraction of cells that two sets of labels put in the same class, with their classes best paired up."""
    from scipy.optimize import linear_sum_assignment

    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(first))


def kmeans(points: Array, class_count: int, seed: int, init: str = "++", starts: int = KMEANS_STARTS) -> Indices:
    """Each point's label from k-means, as the best of several starts. SciPy's is far quicker to import than others."""
    from scipy.cluster.vq import kmeans2

    sample, random = even_sample(points, MAX_FITTED_POINTS), np.random.default_rng(seed)
    class_count = min(class_count, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings(action="ignore"):  # of a class that has run empty, whose start then loses
        tried = [kmeans2(sample, class_count, KMEANS_ITERATIONS, minit=init, rng=random)[0] for _ in range(starts)]
    return nearest(points, min(tried, key=lambda centres: squared_distances(sample, centres).min(axis=1).sum()))


def fuzzy_cmeans(points: Array, class_count: int, seed: int) -> Indices:
    """Each point's label from fuzzy c-means with exponent 2: the class in which its membership is highest."""
    sample = even_sample(points, MAX_FITTED_POINTS)
    membership = np.random.default_rng(seed).dirichlet(np.ones(class_count), len(sample))
    for _ in range(FUZZY_ITERATIONS):
        weights = membership**2
        centres = weights.T @ sample / weights.sum(axis=0)[:, None]
        closeness = 1 / (squared_distances(sample, centres) + 1e-30)
        earlier, membership = membership, closeness / closeness.sum(axis=1, keepdims=True)
        if np.abs(membership - earlier).max() < FUZZY_TOLERANCE:
            break
    return nearest(points, centres)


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
