"""Which cells to measure, so that a model learns most from them."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.flags import SAFETY_FLAGS, has_flag
from cellsift.fast_tests.base import Features
from cellsift.lot.assembly import Lot
from cellsift.parallel.threads import one_thread
from cellsift.soh.estimators.gaussian import spread_out
from cellsift.soh.estimators.predictors import matern, squared_distances, standardising
from cellsift.soh.model import for_novelty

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


def worth_measuring(lot: Lot, cells: pl.DataFrame, measured: pl.Series, number: int, seed: int) -> list[str]:
    """Each kind of test in the lot gets its turn, since each needs references of its own."""
    cells = cells.select("cell_id", "physical_cell", "flags", measured=measured).filter(~has_flag(*SAFETY_FLAGS))
    chosen: list[str] = []
    for left, features in zip(range(len(lot.features), 0, -1), lot.features.values(), strict=True):
        cell_ids, points = _points(features, cells["cell_id"])
        own = cells[cells["cell_id"].search_sorted(cell_ids)]
        known = (own["measured"] | cell_ids.is_in(pl.Series(chosen, dtype=pl.String).implode())).to_numpy()
        if not known.all():
            groups = own["physical_cell"].rank("dense").to_numpy().astype(np.intp)
            with one_thread():
                rows = most_informative(points, known, groups, -(-(number - len(chosen)) // left), seed)
            chosen += cell_ids.gather(rows).to_list()
    return chosen


def _points(features: Features, allowed: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """A row for each cell with a sound test: the mean of its tests."""
    rows = np.flatnonzero(
        features.usable & ~features.nonconforming & features.table["cell_id"].is_in(allowed.implode()).to_numpy()
    )
    cell_ids = features.table["cell_id"].gather(rows)
    if not len(rows):
        return cell_ids, np.empty((0, 1))
    x = for_novelty({view: own[rows] for view, own in features.inputs.items()})
    x = x[:, np.isfinite(x).any(axis=0)]
    if np.isnan(x).any():
        x = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
    first = np.flatnonzero(cell_ids.is_first_distinct().to_numpy())
    return cell_ids.gather(first), np.add.reduceat(x, first) / np.diff(first, append=len(x))[:, None]
