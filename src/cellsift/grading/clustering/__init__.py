"""Classes of similar cells: arrays in, arrays out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.grading.clustering import affinity, centres, one_variable

__all__ = ["Classes", "agreement", "classify", "weakest_first"]


@dataclass(frozen=True, eq=False)
class Classes:
    labels: Indices
    from_small_class: Mask  # its own class was too small to stand, and it joined the nearest
    silhouettes: Mapping[int, float] = field(default_factory=dict)  # by number of classes, where that was searched


def usual_number(cells: int) -> int:
    """More cells can fill more classes, up to as many as a bench has room for."""
    return int(np.clip(round(np.sqrt(cells / 4)), 1 if cells < 4 else 2, 8))


def classify(points: Array, method: str, classes: int | None, seed: int) -> Classes:
    """A label for each row. `equal-width` looks at the first column only."""
    nobody = np.zeros(len(points), dtype=bool)
    if method == "affinity":
        solutions = affinity.adaptive_solutions(points)
        best = max(solutions.values(), key=lambda solution: solution.silhouette, default=None)
        chosen = affinity.with_classes(points, classes) if classes else best
        labels, stray = chosen.labels(points) if chosen else (np.zeros(len(points), dtype=np.intp), nobody)
        return Classes(labels, stray, {number: solution.silhouette for number, solution in solutions.items()})
    classes = classes or usual_number(len(points))
    if method == "equal-width":
        return Classes(one_variable.equal_width(points[:, 0], classes), nobody)
    if method == "fuzzy":
        return Classes(centres.fuzzy_cmeans(points, classes, seed), nobody)
    return Classes(
        one_variable.exact_kmeans(points[:, 0], classes)
        if points.shape[1] == 1
        else centres.kmeans(points, classes, seed),
        nobody,
    )


def weakest_first(labels: Indices, health: Array) -> Indices:
    """The labels renumbered from 1, by the classes' mean health."""
    inverse = np.unique(labels, return_inverse=True)[1]
    means = np.bincount(inverse, np.nan_to_num(health)) / np.maximum(np.bincount(inverse, np.isfinite(health)), 1)
    return np.argsort(np.argsort(means, kind="stable"))[inverse] + 1


def agreement(first: Indices, second: Indices) -> float:
    """The share of cells that stay in their class, when the two sortings' classes are paired as well as they can be."""
    from scipy.optimize import linear_sum_assignment

    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(first))
