"""Logs whose rows are of several packs, and logs of a pack's balance taps. The thresholds are our own choice."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.io.remarks import Remarks
from cellsift.io.tables.data_rows import DataRows
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.sign_and_scale import MAX_VOLTAGE_V
from cellsift.io.tables.structure import Column, TableStructure, is_quantity
from cellsift.io.tables.vocabularies import NUMBER

_PACK = re.compile(
    r"(?:batterypack|pack|string|bank|rack|bms|module|battery|slave|device)"
    r"(id|no|nr|num|number|index|name|addr|address|sn|serial)?|(address|addr)"
)
_SAMPLE_ROWS = 30  # enough to tell names from numbers
_MIN_CELL_V, _MAX_CELL_V = 1.5, 5.5
_MIN_STEP, _MAX_STEP = 0.55, 1.45  # of the median step from tap to tap


def pack_columns(table: TableStructure, cells: Mapping[str, Column]) -> dict[str, Column]:
    """A string log's columns that may name each row's pack. One of numbers may yet be the pack's voltage."""
    named = [(i, found) for i in table.unused_positions() if (found := _PACK.fullmatch(name_key(table.headers[i])))]
    columns: dict[str, Column] = {}
    for i, found in named if cells else ():
        fields = [row[i] for row in table.sample(_SAMPLE_ROWS) if len(row) > i and row[i].strip()]
        if found.lastindex or (fields and not any(map(is_quantity, fields))):
            columns[f"pack {i}"] = Column(i, table.headers[i])
        elif not table.unit_row.get(i, "").strip():
            columns[f"pack {i}"] = Column(i, table.headers[i], NUMBER)
    return columns


def name_packs(rows: DataRows, columns: Mapping[str, Column], cells: int, owners: Mapping[str, str]) -> None:
    """Give the rows the text `pack` if they are of several. It includes the other `owners` that vary."""
    names = []
    for role, column in columns.items():
        if role in rows.texts:
            names.append(rows.texts.pop(role).cast(pl.String))
            continue
        numbers = pl.Series(rows.numbers.pop(role), nan_to_null=True)
        # Whole numbers that are too low for the voltage of so many cells count the packs.
        if (numbers == numbers.round()).all() and numbers.is_between(0, _MIN_CELL_V * cells).all():
            names.append(numbers.cast(pl.Int64).cast(pl.String))
            if name_key(column.header) == "pack":
                rows.numbers.pop("pack_v", None)
    if names := [name for name in names if _varies(name)]:
        names += [rows.texts[role].cast(pl.String) for role in owners if role in rows.texts]
        filled = [name.forward_fill().backward_fill() for name in names if _varies(name)]
        rows.texts["pack"] = pl.select(pl.concat_str(filled, separator="-")).to_series()


def _varies(names: pl.Series) -> bool:
    return 1 < names.drop_nulls().n_unique() < len(names)


def from_taps(voltage_v: Array, remarks: Remarks) -> Array:
    """Each cell's own voltage, if the columns climb or fall by one cell each; else the voltages as they are."""
    sample = voltage_v[:: max(1, len(voltage_v) // 200)].T
    typical = np.array([np.median(column[column > 0]) if (column > 0).any() else 0.0 for column in sample])
    for order in (slice(None), slice(None, None, -1)):
        if _are_taps(typical[order]):
            cause = "the voltages rise by one cell from column to column, as at balance taps, so each cell's was taken"
            remedy = "Check the cells with a meter: an error at one tap shows in two cells"
            remarks.warn("balance-taps", cause + " as the difference of two", remedy)
            taps_v = np.where(voltage_v > 0, voltage_v, np.nan)[:, order]
            return np.diff(taps_v, axis=1, prepend=0).round(9)[:, order]
    return voltage_v


def _are_taps(typical: Array) -> bool:
    """Whether most steps are alike, and they add up to more than a cell. Two modules may differ by half."""
    if len(live := np.flatnonzero(typical)) < 2:
        return False
    taps_v = typical[live] / (1000 if np.median(typical[live]) > MAX_VOLTAGE_V else 1)
    steps_v = np.diff(taps_v, prepend=0) / np.diff(live, prepend=-1)
    step_v = np.median(steps_v)
    even = np.count_nonzero((steps_v > _MIN_STEP * step_v) & (steps_v < _MAX_STEP * step_v))
    plausible = step_v > _MIN_CELL_V and taps_v[-1] > _MAX_CELL_V and (len(live) > 2 or step_v < _MAX_CELL_V)
    return bool(plausible and 2 * even > len(live))
