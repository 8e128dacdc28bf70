"""A resistance far above that of like cells, measured by the same test, or far above the cell's own earlier one."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.settings import Safety
from cellsift.core.statistics import median_and_deviation
from cellsift.io.tables.columns.vocabularies import CELLS
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import FEWEST_TO_COMPARE, CellsToCheck, Check, UsualResistance
from cellsift.signals.resistance import MAX_DELTA_T_S, read_too_late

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
            if name == "resistance_mohm":
                yield readings.filter(rows.frame.with_columns(in_time=~read_too_late(rows.frame))["in_time"])
            else:
                yield readings.with_columns(text=rows.frame[name])


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    """An apparent resistance understates how far cells differ. So it can fail a cell, but cannot pass one."""
    types = to_check.cells.select("cell_id", "nominal_ah", "chemistry")
    tested = to_check.cells.select(*types.columns, "resistance_test", value=pl.col("resistance_mohm").cast(pl.Float64))
    measured = pl.concat([readings.join(types, "cell_id"), tested.drop_nulls("value")], how="diagonal")
    judged = _compared(measured, to_check)
    if (apparent := _only_apparent(to_check.cells)).height:
        apparent = apparent.select(*types.columns, resistance_test="test", value="apparent_resistance_mohm")
        apparent = pl.concat([measured.clear(), apparent], how="diagonal")
        judged = pl.concat([judged, _compared(apparent, to_check).filter("failed")])
    return judged.with_columns(stated=False)


def _only_apparent(cells: pl.DataFrame) -> pl.DataFrame:
    """The cells that have an apparent resistance, and no true one."""
    if "apparent_resistance_mohm" not in cells.columns:
        return cells.clear()
    return cells.filter(pl.col("apparent_resistance_mohm").is_not_null(), pl.col("resistance_mohm").is_null())


def unchecked_warnings(cells: pl.DataFrame, judged: pl.Series) -> list[Message]:
    """A warning on those of the `tested_cells` that were not `judged`, because their logs are too coarse."""
    ids = _only_apparent(cells)["cell_id"]
    ids = ids.filter(~ids.is_in(judged.implode()))
    cause = "{number:#cell was/cells were} not checked for high resistance: {cells:some}. The logged step in voltage "
    cause += "spans more than {limit_s:g} s, so the change in state of charge could hide a bad cell"
    remedy = "Log every few seconds while the current changes, or measure the resistance with a meter"
    facts = {"number": len(ids), "cells": ids, "limit_s": MAX_DELTA_T_S}
    return [Message("resistance-not-checked", cause, remedy, **facts)] if len(ids) else []


def _compared(measured: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    """A cell fails if it is above the median by the set ratio, and by more than the lot's spread explains."""
    limits = to_check.limits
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
    return pl.concat(judged)


def rise_since_test(resistance_mohm: float, tested_mohm: float | None, limits: Safety) -> str | None:
    """The cause of a flag, if a later reading is above the cell's own in its fast test by the set ratio."""
    if tested_mohm and resistance_mohm > limits.resistance_ratio * tested_mohm:
        return f"its resistance is {resistance_mohm:g} mΩ, after {tested_mohm:g} mΩ in its test"
    return None


CHECK = Check(Flag.HIGH_RESISTANCE, "mΩ", _judge, _from_table, needs_evidence=False)
