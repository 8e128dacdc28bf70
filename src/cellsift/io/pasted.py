"""Two columns that were pasted from a spreadsheet without their header: cell ids and capacities."""

import re

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input, frame_input
from cellsift.io.remarks import Remarks
from cellsift.io.source import Source
from cellsift.io.tables.decoding import Text
from cellsift.io.tables.delimited import text_sheets


def with_capacity_header(file: Input, options: ReadOptions) -> Input:
    """A frame of `cell_id` and `capacity_ah` if the file's first row is an id and a capacity; otherwise the file."""
    if (source := Source(file.path)).container != "text":
        return file
    sheet = next(text_sheets(Text(source, options.encoding)))
    first = next((row for row in sheet.head() if "".join(row).strip()), ())
    if len(first) != 2 or not re.fullmatch(r"\s*\d[\d.,]*\s*(m?Ah)?\s*", first[1]):
        return file
    rows = pl.concat(sheet.blocks(0, 3, (0, 1, 2), (), Remarks()), how="diagonal")
    if sheet.delimiter == "," and rows["2"].str.contains(r"^\s*\d").any():
        raise InputError("shifted-row", "a row has more than two fields", "Put semicolons between ids and capacities")
    return frame_input(rows.select(cell_id="0", capacity_ah="1"), file.name)
