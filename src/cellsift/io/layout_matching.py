"""Whether a file has a layout that the user declared, be it with a header or without."""

import re
from collections.abc import Sequence
from pathlib import Path

from cellsift.core.errors import InputError
from cellsift.core.settings import ColumnLayout, ReadOptions
from cellsift.io.failures import as_input_error
from cellsift.io.previews import SheetTop, sheet_tops, tops_of
from cellsift.io.source import Source
from cellsift.io.tables.columns.layouts import header_key, with_layout
from cellsift.io.tables.sheets.sheet import Sheet

_SEARCHED_BYTES = 1 << 20  # our own choice: far more than a preamble takes, in any encoding


def _fits_headerless(layout: ColumnLayout, tops: Sequence[SheetTop]) -> bool:
    return bool(tops) and tops[0].width == len(layout.header) and tops[0].header_row(ReadOptions()) is None


def for_headerless(sheets: Sequence[Sheet], options: ReadOptions) -> ReadOptions:
    """The options with the layout for so many columns without a header, if these sheets are such and there is one."""
    if not (layouts := [layout for layout in options.layouts if not any(layout.header)]):
        return options
    tops = tops_of(sheets[:1] if sheets and not sheets[0].delimiter else sheets)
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
