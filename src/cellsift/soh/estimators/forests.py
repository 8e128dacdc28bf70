"""The random forest of Tao et al. 2024 with its Bayesian search."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.predictors import Trees

_SEARCH_STEPS = 30  # the paper's number, over integers from 1 to 100
_RANDOM_STEPS = 8  # our own choice: the surrogate model needs some points to start from


def as_trees(fitted: Sequence[Any], inputs: int) -> Trees:
    """scikit-learn's trees as plain arrays."""
    trees = [tree.tree_ for tree in fitted]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])]).astype(np.intp)
    children = np.vstack([np.column_stack((t.children_left, t.children_right)) for t in trees]).astype(np.intp)
    leaf = children[:, :1] < 0
    offsets = np.repeat(roots, [tree.node_count for tree in trees])[:, None]
    children = np.where(leaf, np.arange(len(leaf))[:, None], children + offsets)
    feature = np.maximum(np.concatenate([tree.feature for tree in trees]), 0).astype(np.intp)
    threshold = np.concatenate([tree.threshold for tree in trees])
    return Trees(inputs, roots, feature, threshold, children, np.concatenate([tree.value[:, 0, 0] for tree in trees]))


def fit_forest(x: Array, y: Array, groups: Indices, seed: int) -> Trees:
    """Fit a random forest, with the number of trees, leaf size and number of splits that give the least error.

    Each tree sees a bootstrap sample of physical cells. The error is measured on the cells that it did not see.

    Parameters
    ----------
    x, y, groups
        The features, the measured SOH [%] or capacity [Ah], and the physical cell of each row.
    seed
        For the bootstrap samples and the search.

    Returns
    -------
    Trees

    References
    ----------
    Tao et al. (2024), eq. 2 and 4.
    """
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    cell = np.unique(groups, return_inverse=True)[1]
    cells = int(cell.max()) + 1
    counts = np.random.default_rng(seed).multinomial(cells, np.full(cells, 1 / cells), 100)[:, cell].astype(np.float64)
    single = np.asfortranarray(x, dtype=np.float32)

    def grow(trees: int, leaf: int, splits: int) -> list[Any]:
        """Tree by tree, because on small tables scikit-learn's forests spend most of their time on checks."""
        settings = {"min_samples_leaf": leaf, "max_leaf_nodes": splits + 1, "random_state": np.random.RandomState(seed)}
        with config_context(skip_parameter_validation=True):
            return [DecisionTreeRegressor(**settings).fit(single, y, own, check_input=False) for own in counts[:trees]]

    def error(point: Indices) -> float:
        unseen = counts[: point[0]] == 0
        by_tree = np.array([tree.predict(x.astype(np.float32), check_input=False) for tree in grow(*point.tolist())])
        trees = unseen.sum(axis=0)
        estimate = np.where(trees > 0, (by_tree * unseen).sum(axis=0) / np.maximum(trees, 1), y.mean())
        return float(np.mean(np.abs(estimate - y) / y))

    return as_trees(grow(*bayesian_search(error, 3, seed).tolist()), x.shape[1])


def bayesian_search(cost: Callable[[Indices], float], dimensions: int, seed: int) -> Indices:
    """The point in 1…100 with the least cost, of 30 that are tried: some at random, then by expected improvement."""
    from scipy.special import ndtr
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern

    random = np.random.default_rng(seed)

    def draw(number: int) -> Indices:  # evenly in the logarithm: 1 against 2 matters, 91 against 92 does not
        return np.exp(random.uniform(0, np.log(101), (number, dimensions))).astype(np.intp)

    points = list(draw(_RANDOM_STEPS))
    costs = [cost(point) for point in points]
    while len(points) < _SEARCH_STEPS:
        logs = np.log(np.maximum(costs, 1e-12))
        process = GaussianProcessRegressor(Matern(2.0, "fixed", nu=2.5), alpha=0.01, normalize_y=True)
        candidates = draw(500)
        mean, deviation = process.fit(np.log(points), logs).predict(np.log(candidates), return_std=True)
        gain = (logs.min() - mean) / np.maximum(deviation, 1e-12)
        improvement = deviation * (gain * ndtr(gain) + np.exp(-0.5 * gain**2) / np.sqrt(2 * np.pi))
        points.append(candidates[improvement.argmax()])
        costs.append(cost(points[-1]))
    return np.asarray(points[int(np.argmin(costs))])
