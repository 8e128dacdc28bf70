"""Tables as CSV and records as JSON, in which the user's text stays text."""

import io
import json
from collections.abc import Mapping
from typing import IO, Any

import polars as pl


def _guarded(text: pl.Expr) -> pl.Expr:
    """A `'` before text that a spreadsheet would run. Text that already starts so gets another, to come back whole."""
    return text.str.replace(r"^('*[=+\-@\t\r])", "'$1")


def write_csv(table: pl.DataFrame, file: IO[bytes]) -> None:
    names = pl.select(_guarded(pl.lit(pl.Series(table.columns, dtype=pl.String)))).to_series()
    safe = table.with_columns(_guarded(pl.col(pl.String))).rename(dict(zip(table.columns, names, strict=True)))
    safe.write_csv(file, include_bom=True)


def csv_bytes(table: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    write_csv(table, buffer)
    return buffer.getvalue()


def json_bytes(record: Mapping[str, Any]) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="replace")


def rounded(table: pl.DataFrame, digits: int = 6) -> pl.DataFrame:
    """Floats to so many significant digits: the rest is noise."""
    return table.with_columns(pl.col(pl.Float64).round_sig_figs(digits))
