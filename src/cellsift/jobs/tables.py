"""The result of a job that gives one table."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from cellsift.errors import UsageError
from cellsift.lots.loading import Skipped
from cellsift.output.staging import Content, write_file
from cellsift.output.tables import write_csv
from cellsift.output.workbooks import workbook_bytes
from cellsift.settings import PathLike

_EXCEL_ROWS = 1_048_575


@dataclass(frozen=True, eq=False)
class TableResult:
    """`table` is a polars DataFrame."""

    table: pl.DataFrame
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]
    is_log: bool = False  # a log stays an input wherever it lies; other results are passed over in input folders

    def write(self, path: PathLike, *, force: bool = False) -> Path:
        """As CSV, Parquet or Excel, by the name's ending."""
        ending = Path(path).suffix.lower()
        content: Content
        if ending == ".csv":
            content = partial(write_csv, self.table)
        elif ending == ".xlsx" and self.table.height <= _EXCEL_ROWS:
            content = workbook_bytes(self.table, "cellsift")
        elif ending == ".parquet":
            content = self.table.write_parquet
        else:
            raise UsageError(f"{path}: end the name with .csv, .parquet or (up to a million rows) .xlsx.")
        return write_file(Path(path), content, self.inputs, force=force, as_input=self.is_log)
