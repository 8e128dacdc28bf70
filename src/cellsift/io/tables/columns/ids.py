"""Identifiers are text. This undoes what spreadsheets do to them, or refuses what cannot be undone."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Indices
from cellsift.core.errors import InputError
from cellsift.io.formula_guard import without_formula_guard
from cellsift.io.remarks import Remarks
from cellsift.io.tables.columns.structure import TableStructure

_SCIENTIFIC_NOTATION = r"^\d(?:[.,]\d+)?[eE]\+\d+$|^\d\.\d+[eE]\d\d$"


def clean_ids(text: pl.Series, lines: pl.Series, table: TableStructure, remarks: Remarks) -> pl.Series:
    """The ids without padding or a spreadsheet's `.0`, and null where a field is empty."""
    ids = text.str.strip_chars(" \t\n\u00a0\u3000\u200b\ufeff").str.normalize("NFC")
    if table.sheet.delimiter:
        ids = without_formula_guard(ids)
    if (row := ids.str.contains(_SCIENTIFIC_NOTATION).index_of(True)) is not None:
        cause = "{where}: the id {id:quoted} has lost its digits, because a spreadsheet took it for a number"
        remedy = "Format the column as text, and enter or import the ids again"
        raise InputError("id-lost-digits", cause, remedy, id=ids[row], **table.locate(lines[row]))
    whole = ids.str.contains(r"^\d+[.,]0+$")
    # Beside 12.1, the id 12.0 is a name and not a number.
    if whole.any() and not (ids.str.contains(r"^\d+[.,]\d+$") & ~whole).any():
        remarks.note("ids such as 12.0 were read as 12")
        ids = ids.str.replace(r"^(\d+)[.,]0+$", "$1")
    return ids.replace("", None)


def rows_by_id(text: pl.Series, table: TableStructure, remarks: Remarks) -> Iterator[tuple[str, Indices]]:
    """The rows of each id in a log. An id that is written only in its first row holds until the next."""
    rows = text.forward_fill().backward_fill().to_frame("text").with_row_index("row")
    groups = rows.group_by("text", maintain_order=True).agg("row")
    lines = groups["row"].list.first() + table.first_row + 1
    ids = clean_ids(groups["text"].cast(pl.String), lines, table, remarks)
    if (row := ids.index_of(None)) is not None:
        raise InputError("missing-id", "{where} has no id", "Fill it in", **table.locate(lines[row]))
    merged = groups.with_columns(text=ids).group_by("text", maintain_order=True).agg(pl.col("row").explode().sort())
    for cell_id, indices in zip(merged["text"], merged["row"], strict=True):
        yield cell_id, indices.to_numpy().astype(np.intp)
