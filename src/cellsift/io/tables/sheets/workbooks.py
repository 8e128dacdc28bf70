"""An Excel or OpenDocument workbook as sheets."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.source import Source
from cellsift.io.tables.sheets.sheet import FrameSheet, Sheet


def workbook_sheets(source: Source) -> list[Sheet]:
    """The sheets of a workbook that are not empty."""
    import fastexcel

    from cellsift.io.tables.sheets.used_range import safe_to_load

    try:
        content, strays = safe_to_load(source.whole())
        book = fastexcel.read_excel(content)
        # As text, because a column with its header is of mixed type. Numbers keep nine decimals.
        loaded = [book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names]
        return [FrameSheet(sheet.name, sheet.to_polars(), strays=strays) for sheet in loaded if sheet.width]
    except (InputError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # a damaged archive may fail in any way
        cause = "the workbook is cut off, damaged or protected by a password"
        raise InputError("damaged-file", cause, "Save it again") from error
