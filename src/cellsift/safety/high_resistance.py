"""A resistance far above that of like cells, measured by the same test."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.flags import Flag
from cellsift.core.statistics import median_and_deviation
from cellsift.safety.evidence import FEWEST_TO_COMPARE, CellsToCheck, Check, UsualResistance


def _usual(resistance_mohm: Array) -> UsualResistance | None:
    if len(known := resistance_mohm[resistance_mohm > 0]) < FEWEST_TO_COMPARE:
        return None
    median, deviation = median_and_deviation(np.log(known))
    return float(np.exp(median)), deviation


def usual_resistances(cells: pl.DataFrame) -> dict[str, UsualResistance]:
    """What is usual for each `resistance_test`, in a lot of one cell type."""
    if cells.select("nominal_ah", "chemistry").n_unique() > 1:
        return {}
    by_test = cells.drop_nulls("resistance_test").sort("resistance_test").partition_by("resistance_test")
    return {rows["resistance_test"][0]: usual for rows in by_test if (usual := _usual(floats(rows, "resistance_mohm")))}


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    """A cell fails if it is above the median by the set ratio, and by more than the lot's spread explains."""
    limits, judged = to_check.limits, [pl.DataFrame(schema={"cell_id": pl.String, "failed": pl.Boolean})]
    measured = to_check.cells.drop_nulls("resistance_mohm")
    for (*_, test), cells in measured.group_by("nominal_ah", "chemistry", "resistance_test"):
        if usual := _usual(floats(cells, "resistance_mohm")) or to_check.stored_resistance.get(str(test)):
            limit_mohm = usual[0] * max(limits.resistance_ratio, np.exp(limits.lot_deviations / 2 * usual[1]))
            judged.append(cells.select("cell_id", failed=pl.col("resistance_mohm") > limit_mohm))
    return pl.concat(judged)


CHECK = Check(Flag.HIGH_RESISTANCE, _judge)
