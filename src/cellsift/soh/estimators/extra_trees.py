"""Extremely randomised trees, grown side by side: all nodes with the same number of rows are cut at once.

scikit-learn has them too. But importing it takes longer than all the fits of a small lot, and `auto` needs it for
nothing else.
"""

import numpy as np
from numpy.typing import NDArray

from cellsift.core.arrays import Array, Indices, Mask, blocks
from cellsift.soh.estimators.predictors import Trees

TREES = 100  # as in scikit-learn's forests
ROWS_PER_LEAF_ROW = 1000  # our own choice: a leaf needs one more row for each so many, which keeps a large model small
VALUES_AT_ONCE = 500_000  # our own choice: that many feature values stay in the processor's cache
TIE_SHARE = 1e-9  # our own choice: gains that differ by less are equal but for rounding
SAME_TARGET_VARIANCE = 1e-20  # our own choice: a node with less has one target, but for rounding


def fit_extra_trees(x: Array, y: Array, seed: int) -> Trees:
    """Fit extremely randomised trees.

    At each node, every feature is cut at a random point of its range. The cut that explains most variance is kept.

    Parameters
    ----------
    x, y
        The features and the target of each row.
    seed
        For the cuts.

    Returns
    -------
    Trees

    References
    ----------
    Geurts, Ernst and Wehenkel (2006), with all features tried at each node.
    """
    random, single = np.random.default_rng(seed), x.astype(np.float32)  # `Trees` compares in single precision
    leaf_rows = 1 + len(y) // ROWS_PER_LEAF_ROW
    # Each tree has its own order of the rows, in which a node holds `size` rows from `start` on.
    order, nodes = np.tile(np.arange(len(y)), TREES), TREES
    start, size, feature, left = np.zeros((4, 2 * len(order) // leaf_rows), np.intp)
    threshold, mean = np.zeros((2, len(size)))
    start[:nodes], size[:nodes], mean[:nodes] = len(y) * np.arange(nodes), len(y), y.mean()
    for row_count in range(len(y), 2 * leaf_rows - 1, -1):  # downwards, because children are smaller than their parent
        waiting = np.flatnonzero(size[:nodes] == row_count)
        for block in blocks(len(waiting), 1 + VALUES_AT_ONCE // (row_count * x.shape[1])):
            node = waiting[block]
            places = start[node] + np.arange(row_count)[:, None]
            rows = order[places]
            is_cut, features, thresholds = _best_cuts(single[rows], y[rows] - mean[node], leaf_rows, random)
            node, places, rows = node[is_cut], places[:, is_cut], rows[:, is_cut]
            feature[node], threshold[node] = features, thresholds
            is_right = single[rows, feature[node]] > threshold[node]
            order[places] = rows[is_right.argsort(axis=0, kind="stable"), np.arange(len(node))]
            left[node] = child = nodes + 2 * np.arange(len(node))
            for side, held in enumerate((~is_right, is_right)):
                size[child + side] = held.sum(axis=0)
                mean[child + side] = (y[rows] * held).sum(axis=0) / size[child + side]
            start[child], start[child + 1] = start[node], start[node] + size[child]
            nodes += 2 * len(node)
    children = np.where(left[:nodes, None] > 0, left[:nodes, None] + (0, 1), np.arange(nodes)[:, None])
    return Trees(x.shape[1], np.arange(TREES), feature[:nodes], threshold[:nodes], children, mean[:nodes])


def _best_cuts(
    values: NDArray[np.float32], residual: Array, leaf_rows: int, random: np.random.Generator
) -> tuple[Mask, Indices, NDArray[np.float32]]:
    """Which nodes are cut, and their features and thresholds. The axes of `values` are rows, nodes and features."""
    low, high = values.min(axis=0), values.max(axis=0)
    thresholds = low + (high - low) * random.random(low.shape, np.float32)
    is_right = (values > thresholds).astype(np.float64)
    right_rows = is_right.sum(axis=0)
    balance = right_rows * (len(values) - right_rows)
    # The residuals of a node sum to zero, so one side's sum gives the fall in the sum of squares.
    gain = np.einsum("rn,rnf->nf", residual, is_right) ** 2 / np.maximum(balance, 1)
    # In a small node many features cut alike. The first of them must not always win.
    gain *= 1 + TIE_SHARE * random.random(gain.shape)
    gain[balance < leaf_rows * (len(values) - leaf_rows)] = -1  # a side would be smaller than a leaf
    best = gain.argmax(axis=1)
    is_cut = (gain[np.arange(len(best)), best] >= 0) & ((residual**2).mean(axis=0) > SAME_TARGET_VARIANCE)
    return is_cut, best[is_cut], thresholds[is_cut, best[is_cut]]
