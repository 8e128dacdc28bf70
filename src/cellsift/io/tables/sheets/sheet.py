"""A grid of fields, whatever holds it: one sheet of a workbook, a Parquet file or delimited text."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.remarks import Remarks

ColumnPositions: TypeAlias = Collection[int]  # of columns, counted from 0
HEAD_ROWS = 400  # our own choice: a header is looked for in this many rows, to get past testers' preambles
LINE = "line"
_MAX_COLUMNS = 20_000  # our own choice: more than the 16,384 of an Excel sheet
TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "合计", "总计", "平均")
TOTALS_LEFT_OUT = ("totals-left-out", "the last row holds totals, and was left out")


class Sheet(Protocol):
    @property
    def name(self) -> str:
        """The sheet's name within a workbook; empty otherwise."""

    @property
    def delimiter(self) -> str:
        """Empty unless the sheet is text."""

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        """Some of the first rows as text, to look for a header in."""

    def blocks(
        self,
        first_row: int,
        width: int,
        columns: ColumnPositions,
        numeric: ColumnPositions,
        remarks: Remarks,
        *,
        log: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """The rows below a header, as one frame or several.

        Parameters
        ----------
        first_row
            The first row to read, counted from 0.
        width
            The number of columns that the header has.
        columns
            The columns to read.
        numeric
            Those of them that may come as floats, if all their fields are plain numbers. Others come as text.
        remarks
            Receives a warning about anything that is left out or replaced.
        log
            Whether to leave out a last row that is half written or holds totals.

        Yields
        ------
        polars.DataFrame
            `line`, the row's number in the file, and the columns, each named by its position.
        """


@dataclass(frozen=True, eq=False)
class FrameSheet:
    """A grid that is in memory. `header` is a row that stands above the frame's own. `strays` were left out."""

    name: str
    frame: pl.DataFrame
    header: tuple[str, ...] = ()
    delimiter: str = ""
    strays: Sequence[str] = ()

    @cached_property
    def _top(self) -> list[tuple[str, ...]]:
        rows = self.frame.head(HEAD_ROWS).select(pl.all().cast(pl.String).fill_null("")).rows()
        return [self.header, *rows] if self.header else rows

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        return iter(self._top[start:stop])

    def blocks(
        self,
        first_row: int,
        width: int,
        columns: ColumnPositions,
        numeric: ColumnPositions,
        remarks: Remarks,
        *,
        log: bool = False,
    ) -> Iterator[pl.DataFrame]:
        if self.strays:
            cause = "the workbook has stray cells far outside its tables, which were left out: {places:some}"
            remarks.warn("stray-cells", cause, "Delete them, or move them into the table", places=self.strays)
        body = self.frame.slice(first_row - bool(self.header))
        if log and body.height and is_total(body.row(-1)):
            remarks.warn(*TOTALS_LEFT_OUT)
            body = body.head(-1)
        floats = {i for i, dtype in enumerate(body.dtypes) if i in numeric and dtype.is_numeric()}
        chosen = {str(i): body.to_series(i).cast(pl.Float64 if i in floats else pl.String) for i in sorted(columns)}
        yield pl.DataFrame(chosen).with_row_index(LINE, first_row + 1)


def is_total(fields: Sequence[object]) -> bool:
    """Whether a row is labelled as one of totals."""
    return bool(fields) and str(fields[0]).strip(' ":').lower() in TOTALS


def check_width(width: int) -> None:
    if width > _MAX_COLUMNS:
        cause = "it has {width:,} columns, and the limit is {limit:,}"
        raise InputError("too-many-columns", cause, "Export fewer columns", width=width, limit=_MAX_COLUMNS)


def frame_sheet(frame: pl.DataFrame) -> Sheet:
    """A frame as a sheet whose first row is its header."""
    check_width(frame.width)
    plain = [name for name, kind in frame.schema.items() if not kind.is_nested() and kind not in (pl.Binary, pl.Object)]
    frame = frame[plain].with_columns(pl.selectors.duration().dt.total_microseconds() / 1e6)
    return FrameSheet("", frame.rename({name: str(i) for i, name in enumerate(plain)}), tuple(plain))
