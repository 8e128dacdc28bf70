"""The rest voltages and dates in a table of cells, for the checks of over-discharge and self-discharge."""

import re
from collections.abc import Sequence

import polars as pl

from cellsift.io.tables.headers import name_key, splits
from cellsift.io.tables.numbers import decimal_mark, to_floats
from cellsift.io.tables.vocabularies import VOLTS
from cellsift.safety.evidence import CellRows

VOLTAGE_HEADER = re.compile(r"ocv|volt|spannung|电压|^[uv]\d")
_NOT_AT_REST = re.compile(r"nom|rated|cut|max|min|corrected|drop|diff|delta|loss|fall|chang|rise|dev|load|ok$|check")
_DATE_HEADER = re.compile(r"date|datum|time|when|measuredon|measuredat|日期|时间")
_MOST_VOLTS = 100  # our own choice: no cell or module rests above this, so a larger number is in millivolts


def date_columns(frame: pl.DataFrame) -> list[str]:
    return [name for name, kind in frame.schema.items() if _DATE_HEADER.search(name_key(name)) and kind == pl.String]


def voltage_columns(frame: pl.DataFrame) -> list[str]:
    """The columns whose headers name a rest voltage."""
    keys = {name: name_key(name) for name in frame.drop("cell_id", *date_columns(frame)).columns}
    return [name for name, key in keys.items() if VOLTAGE_HEADER.search(key) and not _NOT_AT_REST.search(key)]


def voltages_in(rows: CellRows, names: Sequence[str]) -> pl.DataFrame:
    """`cell_id` and `value` [V], with these columns one below the other. A field that is no number is empty."""
    frame, parts = rows.frame, [pl.DataFrame(schema={"cell_id": pl.String, "value": pl.Float64})]
    mark = decimal_mark(frame[name] for name in names if frame.schema[name] == pl.String)
    for name in names:
        if (values := frame[name]).dtype == pl.String:
            factor = next((VOLTS[unit] for _, unit in splits(name) if unit in VOLTS), 1.0)
            values, _ = to_floats(values, name, decimal=rows.options.decimal, fallback=mark, units=VOLTS, factor=factor)
        parts.append(frame.select("cell_id", value=values.fill_nan(None)))
    value = pl.col("value")
    return pl.concat(parts).with_columns(pl.when(value > _MOST_VOLTS).then(value / 1000).otherwise(value))
