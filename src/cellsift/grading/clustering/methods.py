"""Call the chosen clustering method, and number and compare the classes that it finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.grading.clustering import affinity, centres, one_variable

MAX_DEFAULT_CLASSES = 8  # our own choice: a bench has room for about so many bins
MIN_CELLS_TO_SPLIT = 4  # our own choice: fewer cells cannot make two pairs


@dataclass(frozen=True, eq=False)
class Classes:
    labels: Indices
    from_small_class: Mask  # the point's class was too small, so it joined the nearest one
    silhouettes: Mapping[int, float] = field(default_factory=dict)  # by number of classes, where that was searched


def classify(points: Array, method: str, class_count: int | None, seed: int) -> Classes:
    """Sort points into classes. The order of the points does not affect the result.

    Parameters
    ----------
    points
        One row for each cell. The columns must be on comparable scales.
    method
        ``"affinity"``, ``"fuzzy"``, ``"kmeans"``, or ``"equal-width"``, which uses only the first column.
    class_count
        The number of classes. If None, affinity propagation finds it. The other methods then take half the square
        root of the number of cells.
    seed
        The seed of the random starts.

    Returns
    -------
    A label for each point, counted from 0 in no particular order.
    """
    no_point = np.zeros(len(points), dtype=bool)
    if method == "affinity":
        solutions = affinity.adaptive_solutions(points)
        best = max(solutions.values(), key=lambda solution: solution.silhouette, default=None)
        chosen = affinity.solution_with(points, class_count) if class_count else best
        labels, from_small_class = chosen.labels(points) if chosen else (np.zeros(len(points), dtype=np.intp), no_point)
        return Classes(labels, from_small_class, {count: solution.silhouette for count, solution in solutions.items()})
    fewest = 1 if len(points) < MIN_CELLS_TO_SPLIT else 2
    class_count = class_count or int(np.clip(round(np.sqrt(len(points) / 4)), fewest, MAX_DEFAULT_CLASSES))
    if method == "equal-width":
        return Classes(one_variable.equal_width(points[:, 0], class_count), no_point)
    if method == "kmeans" and points.shape[1] == 1:
        return Classes(one_variable.exact_kmeans(points[:, 0], class_count), no_point)
    return Classes((centres.fuzzy_cmeans if method == "fuzzy" else centres.kmeans)(points, class_count, seed), no_point)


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
