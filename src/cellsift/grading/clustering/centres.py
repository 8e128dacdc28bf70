"""k-means and fuzzy c-means, in any number of dimensions."""

import numpy as np

from cellsift.core.arrays import Array, Indices

MAX_FITTED_POINTS = 5000  # our own choice: more points hardly move the centres
KMEANS_STARTS, KMEANS_ITERATIONS = 10, 30  # our own choice: later iterations move only a few cells at the borders
FUZZY_ITERATIONS, FUZZY_TOLERANCE = 200, 1e-5  # our own choice: so small a change of membership moves no cell


def even_sample(points: Array, size: int) -> Array:
    """At most `size` points, spread evenly over the sorted points, so that the order of the cells cannot matter."""
    order = np.lexsort(points.T[::-1])
    return np.asarray(points[order[np.linspace(0, len(order) - 1, min(size, len(order))).round().astype(int)]])


def squared_distances(points: Array, others: Array) -> Array:
    """The squared distance from each point to each of the others; exactly zero where two are equal."""
    return np.asarray(sum(np.subtract.outer(a, b) ** 2 for a, b in zip(points.T, others.T, strict=True)), dtype=float)


def nearest(points: Array, centres: Array) -> Indices:
    """The row of each point's nearest centre."""
    blocks = np.array_split(points, len(points) // 20_000 + 1)  # to bound the memory
    return np.concatenate([squared_distances(block, centres).argmin(axis=1) for block in blocks])


def kmeans(points: Array, class_count: int, seed: int) -> Indices:
    """Each point's label from k-means, as the best of several k-means++ starts.

    The libraries' k-means would put cells of real lots into other classes than earlier releases did: 8 of 95 with
    scikit-learn, and 3 with SciPy. It is also slower, largely through the import. On 100 and on 5,000 cells,
    `screen --model` takes 2.4 and 3.0 times the CPU time with scikit-learn, and 1.12 and 1.24 times with SciPy.
    """
    sample, random = even_sample(points, MAX_FITTED_POINTS), np.random.default_rng(seed)
    fits = [_lloyd_centres(sample, _kmeans_plus_plus(sample, class_count, random)) for _ in range(KMEANS_STARTS)]
    return nearest(points, min(fits, key=lambda centres: squared_distances(centres, sample).min(axis=0).sum()))


def lloyd(points: Array, class_count: int, seed: int) -> Indices:
    """Each point's label from k-means with one random start, which is how the studies repeat a paper's comparison."""
    return nearest(points, _lloyd_centres(points, np.random.default_rng(seed).permutation(points)[:class_count]))


def _kmeans_plus_plus(points: Array, class_count: int, random: np.random.Generator) -> Array:
    """Starting centres, each drawn with a chance in proportion to its squared distance from the earlier ones."""
    rows = [int(random.integers(len(points)))]
    squared = squared_distances(points[rows], points)[0]
    while len(rows) < class_count and squared.any():
        rows.append(int(random.choice(len(points), p=squared / squared.sum())))
        squared = np.minimum(squared, squared_distances(points[rows[-1:]], points)[0])
    return points[rows]


def _lloyd_centres(points: Array, centres: Array) -> Array:
    """The centres after each has been moved, again and again, to the mean of its nearest points."""
    for _ in range(KMEANS_ITERATIONS):
        labels = (points @ (-2 * centres.T) + (centres**2).sum(axis=1)).argmin(axis=1)
        sizes = np.bincount(labels, minlength=len(centres))[:, None]
        sums = np.column_stack([np.bincount(labels, column, len(centres)) for column in points.T])
        earlier, centres = centres, np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
        if np.array_equal(earlier, centres):
            break
    return centres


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
