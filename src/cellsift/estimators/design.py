"""Which cells to measure, so that a model learns most from them."""

import numpy as np

from cellsift.estimators.gaussian import spread_out
from cellsift.estimators.predictors import matern, squared_distances, standardising
from cellsift.records import Array, Indices, Mask

_MOST_CANDIDATES = 500  # in a larger lot the rarest oddities would take every place
_NOISE = 0.05


def most_informative(x: Array, measured: Mask, groups: Indices, number: int, seed: int) -> Indices:
    """Rows in the order of their worth: each is the one that a Gaussian process is least sure of, given those before.

    They span the lot and reach its edges, so the other cells are easier than they are and the intervals hold. Typical
    cells would teach as much, but their errors are too small to calibrate on. A physical cell's second row comes last.
    """
    pool = np.flatnonzero(~measured)
    pool = pool[spread_out(len(pool), max(_MOST_CANDIDATES, number), seed)]
    known = np.flatnonzero(measured)
    rows = np.concatenate((pool, known[spread_out(len(known), 300, seed)]))
    z = standardising(x)(x[rows]) / np.sqrt(x.shape[1])
    doubt = matern(squared_distances(z, z) * 0.5) + z @ z.T

    def learn(row: int) -> None:
        column = doubt[:, row] / np.sqrt(doubt[row, row] + _NOISE)
        doubt[:] -= np.outer(column, column)

    for row in range(len(pool), len(rows)):
        learn(row)
    taken, fresh = np.zeros(len(pool), dtype=bool), ~np.isin(groups[pool], groups[known])
    chosen: list[int] = []
    while len(chosen) < min(number, len(pool)):
        worth = np.diag(doubt)[: len(pool)]
        row = int(np.where(fresh if fresh.any() else ~taken, worth, -1).argmax())
        chosen.append(row)
        taken[row] = True
        fresh &= groups[pool] != groups[pool[row]]
        learn(row)
    return pool[chosen]
