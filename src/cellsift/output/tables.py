"""Tables as CSV and Excel, in which the user's text stays text."""

import datetime
import io
import json
from collections.abc import Mapping
from typing import IO, Any

import polars as pl

WORKBOOK_ROWS = 100_000
_ROUTE_COLOURS = {"reuse": "#D9EFE3", "retest": "#FFF1CC", "recycle": "#E3E6EA", "quarantine": "#F9D9D6"}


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


def workbook_bytes(table: pl.DataFrame, sheet_name: str) -> bytes:
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"constant_memory": table.height > 5000, "nan_inf_to_errors": True}) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same results give the same bytes
        sheet = book.add_worksheet(sheet_name)
        bold, text = book.add_format({"bold": True, "bottom": 1}), book.add_format({"num_format": "@"})
        writers = []
        for column, (name, kind) in enumerate(table.schema.items()):
            longest = table[name].head(200).cast(pl.String).str.len_chars().max()
            width = max(len(name) + 4, min(longest, 40) + 1 if isinstance(longest, int) else 0)
            sheet.set_column(column, column, width, text if kind == pl.String else None)
            sheet.write_string(0, column, name, bold)
            writers.append(sheet.write_number if kind.is_numeric() else sheet.write_string)
        plain = table.with_columns((~pl.selectors.numeric()).cast(pl.String))
        for row, values in enumerate(plain.iter_rows(), 1):
            for column, value in enumerate(values):
                if value is not None:
                    writers[column](row, column, value)
        sheet.freeze_panes(1, 1)
        sheet.autofilter(0, 0, table.height, table.width - 1)
        if "route" in table.columns:
            column = table.get_column_index("route")
            for route, colour in _ROUTE_COLOURS.items():
                rule = {
                    "type": "cell",
                    "criteria": "==",
                    "value": f'"{route}"',
                    "format": book.add_format({"bg_color": colour}),
                }
                sheet.conditional_format(1, column, table.height, column, rule)
    return buffer.getvalue()


def json_bytes(record: Mapping[str, Any]) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="replace")


def rounded(table: pl.DataFrame, digits: int = 6) -> pl.DataFrame:
    """Floats to so many significant digits: the rest is noise."""
    return table.with_columns(pl.col(pl.Float64).round_sig_figs(digits))
