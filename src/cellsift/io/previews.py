"""The top of a table that may not be understood yet: its first rows, and which of them is the header."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.failures import as_input_error
from cellsift.io.source import Source
from cellsift.io.tables.columns.clocks import looks_like_time
from cellsift.io.tables.columns.layouts import header_key, layout_of
from cellsift.io.tables.columns.numbers import is_quantity
from cellsift.io.tables.sheets.contents import TABULAR, release, sheets_of
from cellsift.io.tables.sheets.sheet import Sheet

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


def tops_of(sheets: Sequence[Sheet]) -> list[SheetTop]:
    """The top of each sheet of a workbook; of a text, only that at its likeliest delimiter."""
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
            return tops_of(sheets_of(source, options)) if source.container in TABULAR else []
    except InputError:
        return []
    finally:
        release()
