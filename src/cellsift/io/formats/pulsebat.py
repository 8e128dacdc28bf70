"""The feature workbooks of the PulseBat data set."""

from dataclasses import replace

import polars as pl

from cellsift.core.records import CellTable, Record
from cellsift.io.tables.table_format import TableFormat


def _with_physical_cells(record: Record) -> Record:
    """The table with a `physical_cell` column: the laboratory's id D3-100 means the cell D3 after 100 cycles."""
    if not isinstance(record, CellTable) or "physical_cell" in record.known.columns:
        return record
    physical_cell = pl.col("cell_id").str.extract(r"^([A-Z]\d+)-\d+$")
    return replace(record, known=record.known.with_columns(physical_cell=physical_cell))


READER = TableFormat("PulseBat table", signatures=("matnoidqn",), finish=_with_physical_cells)
