"""String logs in which each row holds only some of the readings, as a CAN logger writes them."""

from collections.abc import Mapping

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.errors import InputError
from cellsift.io.remarks import Remarks
from cellsift.io.tables.columns.data_rows import DataRows
from cellsift.io.tables.columns.structure import Column, TableStructure

_MIN_WHOLE_SHARE = 0.75  # our own choice: an ordinary log has the current and most cells in more of its rows
_SAMPLE_ROWS = 60  # our own choice: several sweeps over the cells


def is_sparse(table: TableStructure, cells: Mapping[str, Column]) -> bool:
    """Whether many rows lack the current, or half of the cells that have readings."""
    if not cells:
        return False
    rows = [{i for i, text in enumerate(row) if text.strip()} for row in table.sample(_SAMPLE_ROWS)]
    rows = [row for row in rows if row]
    read = {column.position for column in cells.values()} & set().union(*rows)
    current = {column.position for column in table.columns_for("current_a").values()}
    return sum(current <= row and 2 * len(read & row) > len(read) for row in rows) < _MIN_WHOLE_SHARE * len(rows)


def in_sweeps(rows: DataRows, remarks: Remarks) -> DataRows:
    """One row for each sweep over the cells, which ends before a cell is read again.

    The current holds its last value. No other reading is carried into the next sweep, so a sensor that fails shows.
    """
    ends = _sweep_ends([values for role, values in rows.numbers.items() if role.startswith("cell ")])
    merged, starts = rows.take(ends), np.concatenate(([0], ends[:-1] + 1))
    for role, values in rows.numbers.items():
        last = _last_read(values)[ends]
        merged.numbers[role] = np.where(last >= (0 if role == "current_a" else starts), values[last], np.nan)
    if not (known := np.isfinite(merged.numbers["current_a"])).any():
        remedy = "Remove that column, and the voltages are read alone"
        raise InputError("no-current", "the column of the current is empty while the cells are read", remedy)
    if (early := int(known.argmax())) > 1:
        remarks.warn("unusable-rows", "left out {rows:#row} before the first reading of the current", rows=early)
    remarks.note("each row holds only some readings; they were joined into one row for each sweep over the cells")
    return merged.take(known)


def _last_read(values: Array) -> Indices:
    """For each row, the last one so far that has a value; -1 before the first."""
    return np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), -1))


def _sweep_ends(cells: list[Array]) -> Indices:
    read_before = np.full(len(cells[0]), -2)  # the last earlier row with one of this row's cells; -2 if it has none
    for values in cells:
        read = np.flatnonzero(np.isfinite(values))
        read_before[read] = np.maximum(read_before[read], np.concatenate(([-1], read))[:-1])
    with_cells, ends, start = np.flatnonzero(read_before > -2), [], 0
    for number, before in enumerate(read_before[with_cells].tolist()):
        if before >= start:
            ends.append(number - 1)
            start = with_cells[number]
    return with_cells[[*ends, -1]]
