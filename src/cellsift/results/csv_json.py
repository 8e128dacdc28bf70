"""Tables as CSV that is safe to open in a spreadsheet, and summaries as JSON."""

import io
import json
from collections.abc import Mapping
from typing import IO, Any

import polars as pl

from cellsift.io.tables.delimited import with_formula_guard


def write_csv(table: pl.DataFrame, file: IO[bytes], *, bom: bool = True, header: bool = True) -> None:
    """Write the table as UTF-8 with a byte-order mark, which Excel needs to recognise that encoding."""
    names = pl.select(with_formula_guard(pl.lit(pl.Series(table.columns, dtype=pl.String)))).to_series()
    safe = table.with_columns(with_formula_guard(pl.col(pl.String)))
    safe.rename(dict(zip(table.columns, names, strict=True))).write_csv(file, include_bom=bom, include_header=header)


def csv_bytes(table: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    write_csv(table, buffer)
    return buffer.getvalue()


def json_bytes(data: Mapping[str, Any]) -> bytes:
    return (json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="replace")


def rounded(table: pl.DataFrame, digits: int = 6) -> pl.DataFrame:
    """The table with its floats rounded to so many significant digits."""
    return table.with_columns(pl.col(pl.Float64).round_sig_figs(digits))
