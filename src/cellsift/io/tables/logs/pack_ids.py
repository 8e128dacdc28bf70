"""Logs whose rows are of several packs: which column names each row's pack."""

import re
from collections.abc import Mapping

import polars as pl

from cellsift.io.tables.columns.data_rows import DataRows
from cellsift.io.tables.columns.headers import name_key
from cellsift.io.tables.columns.numbers import is_quantity
from cellsift.io.tables.columns.structure import Column, TableStructure
from cellsift.io.tables.columns.vocabularies import NUMBER
from cellsift.io.tables.columns.voltages import (
    MIN_CELL_V,
)

_PACK = re.compile(
    r"(?:batterypack|pack|string|bank|rack|bms|module|battery|slave|device)"
    r"(id|no|nr|num|number|index|name|addr|address|sn|serial)?|(address|addr)"
)


def pack_columns(table: TableStructure, cells: Mapping[str, Column]) -> dict[str, Column]:
    """A string log's columns that may name each row's pack. One of numbers may yet be the pack's voltage."""
    named = [(i, found) for i in table.unused_positions if (found := _PACK.fullmatch(name_key(table.headers[i])))]
    columns: dict[str, Column] = {}
    for i, found in named if cells else ():
        fields = table.sample_of(i)
        if found.lastindex or (fields and not any(map(is_quantity, fields))):
            columns[f"pack {i}"] = Column(i, table.headers[i])
        elif not table.unit_row.get(i, "").strip():
            columns[f"pack {i}"] = Column(i, table.headers[i], NUMBER)
    return columns


def name_packs(rows: DataRows, columns: Mapping[str, Column], cells: int, owners: Mapping[str, str]) -> None:
    """Give the rows the text `pack` if they are of several. It includes the other `owners` that vary."""
    names = []
    for role, column in columns.items():
        if role in rows.texts:
            names.append(rows.texts.pop(role).cast(pl.String))
            continue
        numbers = pl.Series(rows.numbers.pop(role), nan_to_null=True)
        # Whole numbers that are too low for the voltage of so many cells count the packs.
        if (numbers == numbers.round()).all() and numbers.is_between(0, MIN_CELL_V * cells).all():
            names.append(numbers.cast(pl.Int64).cast(pl.String))
            if name_key(column.header) == "pack":
                rows.numbers.pop("pack_v", None)
    if names := [name for name in names if _varies(name)]:
        names += [rows.texts[role].cast(pl.String) for role in owners if role in rows.texts]
        filled = [name.forward_fill().backward_fill() for name in names if _varies(name)]
        rows.texts["pack"] = pl.select(pl.concat_str(filled, separator="-")).to_series()


def _varies(names: pl.Series) -> bool:
    return 1 < names.drop_nulls().n_unique() < len(names)
