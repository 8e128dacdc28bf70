"""The sheets or the text of the file being read. Every reader in turn asks about it, so it is kept until released."""

import re
from functools import lru_cache

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.source import Source
from cellsift.io.tables.decoding import Text
from cellsift.io.tables.sheets import Sheet, parquet_sheets, workbook_sheets
from cellsift.io.tables.text import text_sheets

TABULAR = ("text", "xlsx", "xls", "parquet")
_NO_DIGITS = str.maketrans("", "", "0123456789.,;:-+\t\n ")


@lru_cache(maxsize=1)
def text_of(source: Source, encoding: str | None) -> Text:
    return Text(source, encoding)


@lru_cache(maxsize=1)
def _grids(source: Source) -> list[Sheet]:
    return parquet_sheets(source) if source.container == "parquet" else workbook_sheets(source)


@lru_cache(maxsize=1)
def opening(source: Source) -> str:
    """The letters at the top of the file, in lower case: enough to tell formats apart, however they were re-saved."""
    if source.container == "text":
        top = text_of(source, None).top[:5000]
    elif source.container in TABULAR:
        top = " ".join(" ".join(row[:80]) for sheet in _grids(source)[:12] for row in sheet.head(0, 35))
    else:
        return ""
    return "".join(re.findall(r"[^\W\d_]+", top.translate(_NO_DIGITS).casefold()))


def sheets_of(source: Source, options: ReadOptions, skip: int = 0) -> list[Sheet]:
    """A workbook's sheets, or the ways to cut a text file."""
    if source.container == "text":
        return list(text_sheets(text_of(source, options.encoding), skip))
    sheets = _grids(source)
    if options.sheet is None or source.container == "parquet":
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name == options.sheet]:
        return chosen
    raise InputError(f"it has no sheet {quoted(options.sheet)}, only {some(s.name for s in sheets)}. Mend read.sheet.")


def release() -> None:
    """Let go of the last file's content."""
    for cached in (text_of, _grids, opening):
        cached.cache_clear()
