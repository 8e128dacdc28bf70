"""Classes of similar cells: arrays in, arrays out."""

import numpy as np

from cellsift.clustering import centres, lines
from cellsift.records import Array, Indices

__all__ = ["classify", "usual_number", "weakest_first"]


def usual_number(cells: int) -> int:
    """More cells can fill more classes, up to as many as a bench has room for."""
    return int(np.clip(round(np.sqrt(cells / 4)), 1 if cells < 4 else 2, 8))


def classify(points: Array, method: str, classes: int | None, seed: int) -> Indices:
    """A label for each row. `equal-width` looks at the first column only."""
    classes = classes or usual_number(len(points))
    if method == "equal-width":
        return lines.equal_width(points[:, 0], classes)
    if points.shape[1] == 1:
        return lines.exact_kmeans(points[:, 0], classes)
    return centres.kmeans(points, classes, seed)


def weakest_first(labels: Indices, health: Array) -> Indices:
    """The labels renumbered from 1, by the classes' mean health."""
    inverse = np.unique(labels, return_inverse=True)[1]
    means = np.bincount(inverse, np.nan_to_num(health)) / np.maximum(np.bincount(inverse, np.isfinite(health)), 1)
    return np.argsort(np.argsort(means, kind="stable"))[inverse] + 1
