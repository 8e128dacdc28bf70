"""A file's sheets, and what their first rows show before the table is understood: its format, header and layout.

Every reader asks for the sheets or the text, so those of the file being read are kept while it is `opened`.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from statistics import median_high

from cellsift.core.errors import InputError
from cellsift.core.settings import ColumnLayout, ReadOptions
from cellsift.io.source import START_BYTES, Source, as_input_error
from cellsift.io.tables.clocks import looks_like_time
from cellsift.io.tables.delimited import Text, text_sheet
from cellsift.io.tables.headers import header_key, layout_of, with_layout
from cellsift.io.tables.numbers import is_quantity
from cellsift.io.tables.sheets import Sheet, parquet_sheets, workbook_sheets

TABULAR = ("text", "xlsx", "xls", "parquet")
_NO_DIGITS = str.maketrans("", "", "0123456789.,;:-+\t\n ")
# Our own choice of how much of a file is searched for a tester's words: it is enough for every known format.
_OPENING_CHARS, _OPENING_SHEETS, _OPENING_ROWS, _OPENING_COLUMNS = 5000, 12, 35, 80

text_of = lru_cache(maxsize=1)(Text)
_LEAST_FILLED = 0.7  # our own choice: a header names most of the columns that the rows fill, and a title does not


@lru_cache(maxsize=1)
def _stored_sheets(source: Source) -> list[Sheet]:
    return parquet_sheets(source) if source.container == "parquet" else workbook_sheets(source)


@lru_cache(maxsize=1)
def opening(source: Source) -> str:
    """The letters at the top of the file, in lower case: enough to tell formats apart, however they were re-saved."""
    if source.container == "text":
        top = text_of(source, None).top[:_OPENING_CHARS]
    elif source.container in TABULAR:
        rows = (row for sheet in _stored_sheets(source)[:_OPENING_SHEETS] for row in sheet.head(0, _OPENING_ROWS))
        top = " ".join(" ".join(row[:_OPENING_COLUMNS]) for row in rows)
    else:
        return ""
    return "".join(re.findall(r"[^\W\d_]+", top.translate(_NO_DIGITS).casefold()))


def sheets_of(source: Source, options: ReadOptions, skip: int = 0) -> list[Sheet]:
    """A workbook's sheets; or a text's only one, starting after `skip` lines."""
    if source.container == "text":
        return [text_sheet(text_of(source, options.encoding), skip)]
    sheets = _stored_sheets(source)
    if options.sheet is None or source.container == "parquet":
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name == options.sheet]:
        return chosen
    cause, names = "it has no sheet {sheet:quoted}, only {sheets:some}", [sheet.name for sheet in sheets]
    raise InputError("no-such-sheet", cause, "Correct {@read.sheet}", sheet=options.sheet, sheets=names)


@contextmanager
def opened(source: Source) -> Iterator[Source]:
    """Refuse an empty file, turn any failure into an error of ours, and free the file's content afterwards."""
    try:
        with as_input_error():
            if not source.start.strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n") and source.size < START_BYTES:
                raise InputError("empty-file", "the file is empty", "Export it again")
            yield source
    finally:
        for cached in (text_of, _stored_sheets, opening):
            cached.cache_clear()


@dataclass(frozen=True)
class SheetTop:
    """A sheet's first rows as text. `name` is empty unless it is in a workbook."""

    name: str
    rows: list[Sequence[str]]

    @property
    def width(self) -> int:
        """How many fields most rows fill."""
        return median_high([filled for row in self.rows if (filled := len(header_key(row)))] or [0])

    def header_row(self, options: ReadOptions, used: Collection[str] = ()) -> int | None:
        """The row with a declared layout, else that with the most headers that were `used`, else the likeliest."""
        if declared := [n for n, row in enumerate(self.rows) if layout_of(row, options)]:
            return declared[0]
        hits = [len({field.strip() for field in row}.intersection(used)) for row in self.rows]
        if max(hits, default=0) > 1:
            return hits.index(max(hits))
        least, likeliest, most = max(2, _LEAST_FILLED * self.width), None, 0
        for n, row in enumerate(self.rows):
            filled = [field for field in row if field.strip()]
            words = sum(not is_quantity(field) and not looks_like_time(field) for field in filled)
            if len(filled) >= least and 2 * words <= len(filled) and (likeliest is not None or words < 2):
                break  # the data have begun
            if len(filled) >= least and len(filled) > most:
                likeliest, most = n, len(filled)
            if most >= self.width:
                break
        return likeliest


def sheet_tops(path: Path, options: ReadOptions) -> list[SheetTop]:
    """The top of each sheet; none if the file is no table, or cannot be opened."""
    try:
        with opened(Source(path)) as source:
            sheets = sheets_of(source, options) if source.container in TABULAR else []
            return [SheetTop(sheet.name, list(sheet.head())) for sheet in sheets]
    except InputError:
        return []


def _fits_headerless(layout: ColumnLayout, top: SheetTop) -> bool:
    return top.width == len(layout.header) and top.header_row(ReadOptions()) is None


def for_headerless(sheets: Sequence[Sheet], options: ReadOptions) -> ReadOptions:
    """The options with the layout for so many columns without a header, if these sheets are such and there is one."""
    layouts = (layout for layout in options.layouts if sheets and not any(layout.header))
    fitting = (layout for layout in layouts if _fits_headerless(layout, SheetTop("", list(sheets[0].head()))))
    return with_layout(options, next(fitting, None))


def has_layout(path: Path, layout: ColumnLayout, options: ReadOptions) -> bool:
    """Whether any table in the file has the layout's header."""
    tops = sheet_tops(path, options)
    if not (key := header_key(layout.header)):
        return bool(tops) and _fits_headerless(layout, tops[0])
    rows = (row for top in tops for row in top.rows if header_key(row[:1]) == header_key(key[:1]))
    return key in map(header_key, rows)
