"""Identifiers are text. This undoes what spreadsheets do to them, or refuses what cannot be undone."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Indices
from cellsift.core.errors import InputError
from cellsift.core.wording import quoted
from cellsift.io.remarks import Remarks
from cellsift.io.tables.structure import Layout

_MANGLED = r"^\d(?:[.,]\d+)?[eE]\+\d+$|^\d\.\d+[eE]\d\d$"


def unguarded(text: pl.Series) -> pl.Series:
    """Remove the `'` that cellsift puts before text that a spreadsheet would run as a formula."""
    return text.str.replace(r"^'('*[=+\-@\t\r])", "$1")


def clean_ids(text: pl.Series, lines: pl.Series, layout: Layout, remarks: Remarks) -> pl.Series:
    ids = text.str.strip_chars(" \t\n\u00a0\u3000\u200b\ufeff").str.normalize("NFC")
    if layout.sheet.delimiter:
        ids = unguarded(ids)
    mangled = ids.str.contains(_MANGLED).fill_null(False)
    if mangled.any():
        row = mangled.arg_true()[0]
        raise InputError(
            f"{layout.place(lines[row])}: the id {quoted(ids[row])} has lost its digits, because a spreadsheet took it "
            "for a number. Format the column as text, and enter or import the ids again."
        )
    whole = ids.str.contains(r"^\d+[.,]0+$")
    # Beside 12.1, the id 12.0 is a name and not a number.
    if whole.any() and not (ids.str.contains(r"^\d+[.,]\d+$") & ~whole).any():
        remarks.note("ids such as 12.0 were read as 12")
        ids = ids.str.replace(r"^(\d+)[.,]0+$", "$1")
    return ids.set((ids == "").fill_null(False), None)


def rows_by_id(text: pl.Series, layout: Layout, remarks: Remarks) -> Iterator[tuple[str, Indices]]:
    """The rows of each id in a log. An id that is written only in its first row holds until the next."""
    rows = text.forward_fill().backward_fill().to_frame("text").with_row_index("row")
    groups = rows.group_by("text", maintain_order=True).agg("row")
    lines = groups["row"].list.first() + layout.first_row + 1
    ids = clean_ids(groups["text"].cast(pl.String), lines, layout, remarks)
    if ids.null_count():
        raise InputError(f"{layout.place(lines[ids.is_null().arg_true()[0]])} has no id. Fill it in.")
    merged = groups.with_columns(text=ids).group_by("text", maintain_order=True).agg(pl.col("row").explode().sort())
    for name, own in zip(merged["text"], merged["row"], strict=True):
        yield name, own.to_numpy().astype(np.intp)
