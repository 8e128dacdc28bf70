"""A grid of fields, whatever holds it: one sheet of a workbook, a Parquet file or delimited text."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.remarks import Remarks
from cellsift.io.source import MAX_COLUMNS, Source

HEAD_ROWS = 400
LINE = "line"
TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "合计", "总计", "平均")
TOTALS_LEFT_OUT = "the last row holds totals, and was left out"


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
        columns: Collection[int],
        numeric: Collection[int],
        remarks: Remarks,
        *,
        log: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """The rows from `first_row` on: `columns`, named by position, and each row's `line` in the file.

        Columns are text. Those in `numeric` may come as floats, where that needed no judgement. The last line
        of a `log` is left out if it is half written.
        """


@dataclass(frozen=True, eq=False)
class FrameSheet:
    """A grid that is in memory. `header` is a row that stands above the frame's own."""

    name: str
    frame: pl.DataFrame
    header: tuple[str, ...] = ()
    delimiter: str = ""

    @cached_property
    def _top(self) -> pl.DataFrame:
        return self.frame.head(HEAD_ROWS).select(pl.all().cast(pl.String).fill_null(""))

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        above = bool(self.header)
        if above and start == 0 < stop:
            yield self.header
        for row in range(max(start - above, 0), min(stop - above, self._top.height)):
            yield self._top.row(row)

    def blocks(
        self,
        first_row: int,
        width: int,
        columns: Collection[int],
        numeric: Collection[int],
        remarks: Remarks,
        *,
        log: bool = False,
    ) -> Iterator[pl.DataFrame]:
        body = self.frame.slice(first_row - bool(self.header))
        if log and body.height and is_total(body.row(-1)):
            remarks.warn(TOTALS_LEFT_OUT)
            body = body.head(-1)
        chosen = []
        for position in sorted(columns):
            series = body.to_series(position)
            as_number = position in numeric and series.dtype.is_numeric()
            chosen.append(series.cast(pl.Float64 if as_number else pl.String).alias(str(position)))
        yield pl.DataFrame(chosen).with_row_index(LINE, first_row + 1)


def is_total(fields: Sequence[object]) -> bool:
    """Whether a row is labelled as one of totals."""
    return bool(fields) and str(fields[0]).strip(' ":').lower() in TOTALS


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"it has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export fewer columns.")


def workbook_sheets(source: Source) -> list[Sheet]:
    import fastexcel

    try:
        book = fastexcel.read_excel(source.whole())
        # As text, because a column with its header is of mixed type. Numbers keep nine decimals.
        loaded = [book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names]
        return [FrameSheet(sheet.name, sheet.to_polars()) for sheet in loaded if sheet.width]
    except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
        raise InputError("the workbook is cut off, damaged or protected by a password. Save it again.") from error


def parquet_sheets(source: Source) -> list[Sheet]:
    try:
        frame = pl.read_parquet(source.whole()) if source.packed else pl.read_parquet(source.path, glob=False)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError("the Parquet file is cut off or damaged. Export or copy it again.") from error
    return [frame_sheet(frame)]


def frame_sheet(frame: pl.DataFrame) -> Sheet:
    """A frame as a sheet whose first row is its header."""
    check_width(frame.width)
    plain = [name for name, kind in frame.schema.items() if not kind.is_nested() and kind not in (pl.Binary, pl.Object)]
    frame = frame[plain].with_columns(pl.selectors.duration().dt.total_microseconds() / 1e6)
    return FrameSheet("", frame.rename({name: str(i) for i, name in enumerate(plain)}), tuple(plain))
