"""A sheet is a grid of fields without any meaning yet. Here are those of frames, Parquet files and workbooks.

One stray cell at XFD1048576 makes a sheet of 17 thousand million fields, and fastexcel aborts the process on that. So
every workbook is first tried in another process.
"""

import io
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Indices
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.io.context import ReadContext
from cellsift.io.source import Source, check_unpacked, damage_as
from cellsift.io.tables.markup import Markup, column_number, markup_of
from cellsift.io.trial import survives

HEAD_ROWS = 400  # our own choice: a header is looked for in this many rows, to get past testers' preambles
LINE = "line"
_MAX_COLUMNS = 20_000  # our own choice: more than the 16,384 of an Excel sheet
_TOTALS = r"^(totals?|sum|summe|mean|average|avg|median|st[da]\w* ?dev\w*|count|number of|合计|总计|平均)( [^\d]*)?$"
TOTALS_LEFT_OUT = ("totals-left-out", "the last row holds totals, and was left out")
_MAX_TRIED_BYTES = 256 << 20  # our own choice: copying a larger Parquet file for a trial takes too much memory
_MIN_FIELD_BYTES = 2  # a digit and a delimiter: what a Parquet file's field would take as text
_GAP_ROWS, _GAP_COLUMNS = 1000, 100  # our own choice: no table has so many empty ones inside it
_MAX_STRAYS = 100  # our own choice: Excel's Solver leaves a few; more may be a table, which must not be lost
_TOO_LARGE = Message(
    "sheet-too-large",
    "a sheet is too large to load: it has cells far outside its table, or the workbook is damaged",
    "Copy the table into a new workbook, or save it as CSV. In the sheet, Ctrl+End shows the last cell",
)
_CELL = re.compile(rb"""<((?:\w+:)?c)\s(?:[^<>]*?\s)?r=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*+(?<!/)>(?!</)""")


class Wanted(NamedTuple):
    """Which fields to take from a sheet. Rows and columns count from 0."""

    first_row: int
    width: int  # the number of columns that the header has
    columns: Collection[int]
    numeric: Collection[int] = ()  # those that may come as floats, if all their fields are plain numbers
    log: bool = False  # whether to leave out a last row that is half written or holds totals


@dataclass(frozen=True, eq=False)
class Sheet(ABC):
    name: str  # within a workbook; empty otherwise
    _: KW_ONLY
    delimiter: str = ""  # empty unless the sheet is text
    markup: Callable[[], Markup] = Markup

    @abstractmethod
    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        """Some of the first rows as text, to look for a header in."""

    @abstractmethod
    def blocks(self, wanted: Wanted, context: ReadContext) -> Iterator[pl.DataFrame]:
        """The rows as one frame or several: `line`, the row's number in the file, and each column by its position.

        Whatever a text has beyond the header's width comes too.
        """


@dataclass(frozen=True, eq=False)
class FrameSheet(Sheet):
    """A grid that is in memory. `header` is a row that stands above the frame's own. `strays` were left out."""

    frame: pl.DataFrame
    header: tuple[str, ...] = ()
    strays: Sequence[str] = ()
    lines: pl.Series | None = None  # of rearranged rows: where each stands in the file, so that a message names it

    @cached_property
    def _top(self) -> list[tuple[str, ...]]:
        rows = self.frame.head(HEAD_ROWS).select(pl.all().cast(pl.String).fill_null("")).rows()
        return [self.header, *rows] if self.header else rows

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        return iter(self._top[start:stop])

    def blocks(self, wanted: Wanted, context: ReadContext) -> Iterator[pl.DataFrame]:
        if self.strays:
            cause = "the workbook has stray cells far outside its tables, which were left out: {places:some}"
            context.warn("stray-cells", cause, "Delete them, or move them into the table", places=self.strays)
        body = self.frame.slice(start := wanted.first_row - bool(self.header))
        if wanted.log and body.height and is_total(body.row(-1)):
            context.warn(*TOTALS_LEFT_OUT)
            body = body.head(-1)
        floats = {i for i, dtype in enumerate(body.dtypes) if i in wanted.numeric and dtype.is_numeric()}
        kinds = {i: pl.Float64 if i in floats else pl.String for i in sorted(wanted.columns)}
        block = pl.DataFrame({str(i): body.to_series(i).cast(kind) for i, kind in kinds.items()})
        block = block.with_row_index(LINE, wanted.first_row + 1)
        yield block if self.lines is None else block.with_columns(self.lines.slice(start, block.height))


def is_total(fields: Sequence[object]) -> bool:
    """Whether a row is labelled as one of totals."""
    return bool(fields) and bool(re.match(_TOTALS, str(fields[0]).strip(' ":').lower()))


def labels_totals(text: pl.Expr) -> pl.Expr:
    return text.str.to_lowercase().str.strip_chars(":").str.contains(_TOTALS)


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


def parquet_sheets(source: Source) -> list[Sheet]:
    with damage_as("the Parquet file is cut off or damaged", "Export or copy it again"):
        if source.size <= _MAX_TRIED_BYTES and not survives("parquet", source.whole()):
            raise ValueError("polars aborts on it")
        table = pl.scan_parquet(source.whole() if source.packed else source.path, glob=False)
        # Asked first, since a few bytes can stand for more rows than memory holds, and polars then aborts.
        fields = table.select(pl.len()).collect().item() * len(table.collect_schema())
        check_unpacked(_MIN_FIELD_BYTES * fields, source.size)
        return [frame_sheet(table.collect())]


def workbook_sheets(source: Source) -> list[Sheet]:
    """The sheets of a workbook that are not empty. As text, for a column has its header. Numbers keep nine decimals."""
    import fastexcel

    with damage_as("the workbook is cut off, damaged or protected by a password", "Save it again"):
        content, strays = source.whole(), list[str]()
        unpacked_bytes = sum(source.parts.values()) or len(content)
        if not survives("workbook", content, unpacked_bytes):
            content, strays = _without_strays(content) if source.parts else (content, [])
            if not (strays and survives("workbook", content, unpacked_bytes)):
                raise InputError(_TOO_LARGE)
        book = fastexcel.read_excel(content)
        loaded = (book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names)
        frames = [(one.name, one.to_polars(), one.selected_columns[0].absolute_index) for one in loaded if one.width]
    return [
        FrameSheet(name, frame, strays=strays, markup=cache(partial(markup_of, content, name, frame, first_column)))
        for name, frame, first_column in frames
    ]


def _without_strays(content: bytes) -> tuple[bytes, list[str]]:
    """The workbook without the few cells beyond a wide gap in each sheet, and their places."""
    strays: list[str] = []
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(buffer := io.BytesIO(), "w") as mended:
        for name in archive.namelist():
            part = archive.read(name)
            cells = list(_CELL.finditer(part)) if b"sheetData" in part else []
            columns, rows = np.array([(column_number(c[2]), int(c[3])) for c in cells], np.intp).reshape(-1, 2).T
            far = np.flatnonzero((rows > _before_gap(rows, _GAP_ROWS)) | (columns > _before_gap(columns, _GAP_COLUMNS)))
            for cell in (cells[i] for i in far[::-1] if len(far) <= _MAX_STRAYS):
                part = part[: cell.start()] + part[cell.end() :].partition(b"</%b>" % cell[1])[2]
                strays.insert(0, (cell[2] + cell[3]).decode())
            mended.writestr(name, part)
    return buffer.getvalue(), strays


def _before_gap(numbers: Indices, gap: int) -> int:
    """The last of the rows or columns in use before the first wide gap, counted from the sheet's edge."""
    used = np.unique(np.append(numbers, 0))
    return int(used[np.argmax(np.diff(used, append=used[-1] + gap + 1) > gap)])
