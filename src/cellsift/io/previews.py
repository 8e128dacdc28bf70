"""The top of a table that may not be understood yet: its first rows, and which of them is the header."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

from cellsift.core.errors import InputError
from cellsift.core.settings import ColumnLayout, ReadOptions
from cellsift.io.failures import as_input_error
from cellsift.io.source import Source
from cellsift.io.tables.clocks import looks_like_time
from cellsift.io.tables.contents import TABULAR, release, sheets_of
from cellsift.io.tables.layouts import header_key, layout_of, with_layout
from cellsift.io.tables.sheets import Sheet
from cellsift.io.tables.structure import is_quantity

_SEARCHED_BYTES = 1 << 20  # our own choice: far more than a preamble takes, in any encoding
_LEAST_FILLED = 0.7  # our own choice: a header names most of the columns that the rows fill, and a title does not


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


def _tops(sheets: Sequence[Sheet]) -> list[SheetTop]:
    tops = [SheetTop(sheet.name, list(sheet.head())) for sheet in sheets]
    if sheets and sheets[0].delimiter:  # one text, split at each possible delimiter
        return [next(filter(_is_split, tops), tops[0])]
    return tops


def _is_split(top: SheetTop) -> bool:
    """Whether most rows fill several fields. Some testers begin each row with a tab, and then use commas."""
    filled = [number for row in top.rows if (number := sum(bool(field.strip()) for field in row))]
    return median_high(filled or [0]) > 1


def sheet_tops(path: Path, options: ReadOptions) -> list[SheetTop]:
    """The top of each sheet; none if the file is no table, or cannot be opened."""
    source = Source(path)
    try:
        with as_input_error():
            source.check_packing()
            return _tops(sheets_of(source, options)) if source.container in TABULAR else []
    except InputError:
        return []
    finally:
        release()


def _fits_headerless(layout: ColumnLayout, tops: Sequence[SheetTop]) -> bool:
    return bool(tops) and tops[0].width == len(layout.header) and tops[0].header_row(ReadOptions()) is None


def for_headerless(sheets: Sequence[Sheet], options: ReadOptions) -> ReadOptions:
    """The options with the layout for so many columns without a header, if these sheets are such and there is one."""
    if not (layouts := [layout for layout in options.layouts if not any(layout.header)]):
        return options
    tops = _tops(sheets[:1] if sheets and not sheets[0].delimiter else sheets)
    return with_layout(options, next((layout for layout in layouts if _fits_headerless(layout, tops)), None))


def has_layout(path: Path, layout: ColumnLayout, options: ReadOptions) -> bool:
    """Whether any table in the file has the layout's header."""
    if not (key := header_key(layout.header)):
        return _fits_headerless(layout, sheet_tops(path, options))
    return _may_hold(path, key) and any(
        header_key(row) == key for top in sheet_tops(path, options) for row in top.rows if len(row) >= len(key)
    )


def _may_hold(path: Path, key: Sequence[str]) -> bool:
    """A quick look at a text's bytes, which spares parsing nearly all files of other layouts."""
    source = Source(path)
    try:
        with as_input_error(), source.open() as file:
            top = file.read(_SEARCHED_BYTES).replace(b"\0", b"") if source.container == "text" else None
    except InputError:
        return False
    # Outside ASCII, a letter may have been full-width in the file.
    return (
        top is None
        or not top.isascii()
        or all(word in top for word in re.findall(rb"[A-Za-z]+", " ".join(key).encode()))
    )
