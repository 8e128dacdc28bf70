"""A resistance far above that of like cells, measured by the same test."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.flags import Flag
from cellsift.core.statistics import median_and_deviation
from cellsift.io.tables.vocabularies import CELLS
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import FEWEST_TO_COMPARE, CellsToCheck, Check, UsualResistance

# Our own choice: a few cells show no spread, so only a resistance half as far again above their median counts.
_FEWEST_FOR_MEDIAN, _FEW_CELLS_FACTOR = 3, 1.5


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


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    """Every column of resistances. Those of fast tests, and of earlier results, come with their cells instead."""

    def names_resistance(words: str) -> bool:
        return (match := CELLS.match(words)) is not None and match.role == "resistance_mohm"

    with_cells = rows.is_result or "pulse_width_s" in rows.taken
    for name in dict.fromkeys(("resistance_mohm", *rows.columns("resistance", names_resistance))):
        if name in rows.frame.columns and not (with_cells and name == "resistance_mohm"):
            readings = rows.readings(name, rows.numbers(name))
            yield readings if name == "resistance_mohm" else readings.with_columns(text=rows.frame[name])


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    """A cell fails if it is above the median by the set ratio, and by more than the lot's spread explains."""
    limits, types = to_check.limits, to_check.cells.select("cell_id", "nominal_ah", "chemistry")
    tested = to_check.cells.select(*types.columns, "resistance_test", value=pl.col("resistance_mohm").cast(pl.Float64))
    measured = pl.concat([readings.join(types, "cell_id"), tested.drop_nulls("value")], how="diagonal")
    judged = [measured.clear().with_columns(failed=False)]
    for (*_, test), cells in measured.group_by("nominal_ah", "chemistry", "column", "resistance_test"):
        resistance_mohm = floats(cells, "value")
        if usual := _usual(resistance_mohm) or to_check.stored_resistance.get(str(test)):
            limit_mohm = usual[0] * max(limits.resistance_ratio, np.exp(limits.lot_deviations / 2 * usual[1]))
        elif len(known := resistance_mohm[resistance_mohm > 0]) >= _FEWEST_FOR_MEDIAN:
            limit_mohm = _FEW_CELLS_FACTOR * limits.resistance_ratio * np.median(known)
        else:
            continue
        judged.append(cells.with_columns(failed=pl.col("value") > limit_mohm))
    return pl.concat(judged).with_columns(stated=False)


CHECK = Check(Flag.HIGH_RESISTANCE, "mΩ", _judge, _from_table, needs_evidence=False)
