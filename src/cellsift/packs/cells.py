"""The quantities by which cells are matched, as arrays.

Throughout this package, `groups` holds each cell's place in the series, counted from 0.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.core.statistics import HALF_INTERVAL_STDS

UNCHECKED_ESTIMATE = "unchecked_estimate"  # a column: `yes` where the model was unchecked on the cell's lot
RESISTANCE_WEIGHT = 0.15  # of a relative difference; our own choice: capacity limits a pack, resistance only loads it


@dataclass(frozen=True, eq=False)
class PackCells:
    """Cells for a pack. Every array has one entry for each cell."""

    capacity_ah: Array
    resistance_mohm: Array  # all ones if no resistance is known
    capacity_std_ah: Array  # the standard deviation of an estimate's error; zero for a measured capacity

    def __getitem__(self, rows: Indices) -> "PackCells":
        return PackCells(self.capacity_ah[rows], self.resistance_mohm[rows], self.capacity_std_ah[rows])

    def group_totals(self, groups: Indices) -> tuple[Array, Array]:
        """Each group's capacity [Ah], and the resistance of its cells in parallel [mΩ]."""
        capacity_ah = np.bincount(groups, self.capacity_ah).astype(np.float64)
        return capacity_ah, 1 / np.bincount(groups, 1 / self.resistance_mohm)


def unchecked_estimates(table: pl.DataFrame) -> int:
    """How many of these cells were estimated by a model that was unchecked on their lot."""
    return table.filter(capacity_source="estimated").get_column(UNCHECKED_ESTIMATE, default=pl.Series()).count()


def pack_cells(table: pl.DataFrame) -> PackCells:
    """The cells of a table, with the median resistance for those that have none."""
    capacity_ah, resistance_mohm = floats(table, "capacity_ah"), floats(table, "resistance_mohm")
    median_mohm = float(np.nanmedian(resistance_mohm)) if np.isfinite(resistance_mohm).any() else 1.0
    # Only the lower half of the interval counts, because only a weaker cell harms its pack.
    std_ah = np.maximum(np.nan_to_num(capacity_ah - floats(table, "capacity_low_ah")), 0) / HALF_INTERVAL_STDS
    return PackCells(capacity_ah, np.nan_to_num(resistance_mohm, nan=median_mohm), std_ah)
