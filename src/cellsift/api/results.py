"""What a job returns: one table for a file, or several and a report for a folder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from cellsift.core.errors import UsageError
from cellsift.core.settings import PathLike
from cellsift.io.loading import Skipped
from cellsift.io.writing.csv_json import csv_bytes, write_csv
from cellsift.io.writing.staging import Content, write_file, write_results
from cellsift.io.writing.workbooks import workbook_bytes

_EXCEL_ROWS = 1_048_575


@dataclass(frozen=True, eq=False)
class TableResult:
    """`table` is a polars DataFrame."""

    table: pl.DataFrame
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]
    _command: str = field(repr=False)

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
        # A converted log stays an input wherever it lies; other results are passed over in input folders.
        as_input = self._command == "convert"
        return write_file(Path(path), content, self._command, self.inputs, force=force, as_input=as_input)


@dataclass(frozen=True, eq=False)
class FolderResult(ABC):
    """`summary` is summary.json without the files written."""

    summary: Mapping[str, Any]
    inputs: tuple[Path, ...]
    _TO_EDIT: ClassVar[tuple[str, ...]] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.summary["warnings"])

    @property
    def skipped(self) -> tuple[Skipped, ...]:
        return tuple(Skipped(**entry) for entry in self.summary["skipped"])

    @abstractmethod
    def report(self) -> str:
        """The text of report.html."""

    def write(self, folder: PathLike, *, force: bool = False) -> list[Path]:
        """Write every file, and give their paths. `force` replaces anything but an input."""
        contents = {name: partial(csv_bytes, table) for name, table in self._tables().items()} | self._others()
        contents["report.html"] = lambda: self.report().encode(errors="replace")
        return write_results(Path(folder), contents, self.summary, self.inputs, force=force, to_edit=self._TO_EDIT)

    @abstractmethod
    def _tables(self) -> Mapping[str, pl.DataFrame]:
        """The CSV files, by name."""

    def _others(self) -> dict[str, Callable[[], bytes]]:
        return {}
