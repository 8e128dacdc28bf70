"""The sheets or the text of the file being read. Every reader asks for them, so they are kept until `release`."""

import re
from functools import lru_cache

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source
from cellsift.io.tables.sheets.decoding import Text
from cellsift.io.tables.sheets.delimited import text_sheets
from cellsift.io.tables.sheets.parquet import parquet_sheets
from cellsift.io.tables.sheets.sheet import Sheet
from cellsift.io.tables.sheets.workbooks import workbook_sheets

TABULAR = ("text", "xlsx", "xls", "parquet")
_NO_DIGITS = str.maketrans("", "", "0123456789.,;:-+\t\n ")
# Our own choice of how much of a file is searched for a tester's words: it is enough for every known format.
_OPENING_CHARS, _OPENING_SHEETS, _OPENING_ROWS, _OPENING_COLUMNS = 5000, 12, 35, 80

text_of = lru_cache(maxsize=1)(Text)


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
    """A workbook's sheets; for text, one sheet for each possible delimiter, starting after `skip` lines."""
    if source.container == "text":
        return list(text_sheets(text_of(source, options.encoding), skip))
    sheets = _stored_sheets(source)
    if options.sheet is None or source.container == "parquet":
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name == options.sheet]:
        return chosen
    cause, names = "it has no sheet {sheet:quoted}, only {sheets:some}", [sheet.name for sheet in sheets]
    raise InputError("no-such-sheet", cause, "Correct {@read.sheet}", sheet=options.sheet, sheets=names)


def release() -> None:
    """Let go of the last file's content."""
    for cached in (text_of, _stored_sheets, opening):
        cached.cache_clear()
