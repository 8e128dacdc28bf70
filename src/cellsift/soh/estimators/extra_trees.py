"""Extremely randomised trees, grown side by side, one level at a time.

scikit-learn has them too. But importing it takes longer than all the fits of a small lot, and `auto` needs it for
nothing else.
"""

import numpy as np
from numpy.typing import NDArray

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.predictors import Trees

TREES = 100  # the paper's number
ROWS_PER_LEAF_ROW = 1000  # our own choice: a leaf needs one more row for each so many, which keeps a large model small
VALUES_AT_ONCE = 500_000  # our own choice: a level of that many feature values stays in the processor's cache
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
    Geurts, Ernst and Wehenkel (2006), table 1, with all features tried at each node.
    """
    random, by_feature = np.random.default_rng(seed), np.ascontiguousarray(x.T, dtype=np.float32)
    leaf_rows, at_once = 1 + len(y) // ROWS_PER_LEAF_ROW, max(1, VALUES_AT_ONCE // x.size)
    roots, levels, nodes = [], [], 0
    for first in range(0, TREES, at_once):
        trees = min(at_once, TREES - first)
        roots.append(nodes + np.arange(trees))
        # A level is its nodes' row numbers, one node after the other, and the number of rows in each node.
        rows, sizes = np.tile(np.arange(len(y)), trees), np.full(trees, len(y))
        while len(sizes):
            node = np.repeat(np.arange(len(sizes)), sizes)
            mean = np.bincount(node, y[rows]) / sizes
            residual = y[rows] - mean[node]
            cuttable = (sizes >= 2 * leaf_rows) & (np.bincount(node, residual**2) > SAME_TARGET_VARIANCE * sizes)
            feature, threshold = np.zeros(len(sizes), np.intp), np.full(len(sizes), np.nan)
            if (kept := cuttable[node]).any():
                values = by_feature.take(rows[kept], axis=1)
                feature[cuttable], threshold[cuttable] = _best_cuts(
                    values, residual[kept], sizes[cuttable], leaf_rows, random
                )
            is_cut = ~np.isnan(threshold)
            left_child = 2 * np.cumsum(is_cut) - 2  # its place in the next level
            children = nodes + np.where(
                is_cut[:, None], len(sizes) + left_child[:, None] + (0, 1), np.arange(len(sizes))[:, None]
            )
            levels.append((feature, np.nan_to_num(threshold), children, mean))
            nodes += len(sizes)
            rows, node = rows[is_cut[node]], node[is_cut[node]]
            child = left_child[node] + (by_feature[feature[node], rows] > threshold[node])
            rows, sizes = rows[np.argsort(child, kind="stable")], np.bincount(child)
    return Trees(x.shape[1], np.concatenate(roots), *map(np.concatenate, zip(*levels, strict=True)))


def _best_cuts(
    values: NDArray[np.float32], residual: Array, sizes: Indices, leaf_rows: int, random: np.random.Generator
) -> tuple[Indices, Array]:
    """Each node's feature and threshold. The threshold is NaN if no cut leaves `leaf_rows` on both sides."""
    starts = np.cumsum(sizes) - sizes
    low, high = np.minimum.reduceat(values, starts, axis=1), np.maximum.reduceat(values, starts, axis=1)
    thresholds = low + (high - low) * random.random(low.shape, np.float32)
    is_right = values > np.repeat(thresholds, sizes, axis=1)
    right_rows = np.add.reduceat(is_right, starts, axis=1, dtype=np.int32)
    left_rows = sizes - right_rows
    # The residuals of a node sum to zero, so one side's sum gives the fall in the sum of squares.
    gain = np.add.reduceat(is_right * residual, starts, axis=1) ** 2 / np.maximum(left_rows * right_rows, 1)
    # In a small node many features cut alike. The first of them must not always win.
    gain *= 1 + TIE_SHARE * random.random(gain.shape)
    gain[np.minimum(left_rows, right_rows) < leaf_rows] = -1
    best, nodes = gain.argmax(axis=0), np.arange(len(sizes))
    return best, np.where(gain[best, nodes] < 0, np.nan, thresholds[best, nodes])
