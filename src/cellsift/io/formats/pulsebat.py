"""The feature workbooks of the PulseBat data set."""

from dataclasses import replace

import polars as pl

from cellsift.core.records import CellTable, Record
from cellsift.io.tables.table_format import TableFormat


def _with_physical_cells(record: Record) -> Record:
    """The laboratory's ids, such as D3-100, are a cell and its number of cycles."""
    if not isinstance(record, CellTable) or "physical_cell" in record.known.columns:
        return record
    return replace(
        record, known=record.known.with_columns(physical_cell=pl.col("cell_id").str.extract(r"^([A-Z]\d+)-\d+$"))
    )


READERS = (TableFormat("PulseBat table", signs=("matnoidqn",), finish=_with_physical_cells),)
