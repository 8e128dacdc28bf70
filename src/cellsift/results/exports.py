"""Tables for other programs: an Excel workbook, and records under the labels of the Battery Data Format."""

import datetime
import gzip
import io
import math
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from cellsift.core.arrays import nullable
from cellsift.core.records import CellTable, Record, Spectrum, StepTable, StringLog
from cellsift.core.routes import Route
from cellsift.io.tables.logs.temperatures import ROOM
from cellsift.results.csv_json import write_csv

_ROUTE_COLOURS = {
    Route.REUSE: "#D9EFE3",
    Route.RETEST: "#FFF1CC",
    Route.RECYCLE: "#E3E6EA",
    Route.HOLD: "#E8DFF5",
    Route.QUARANTINE: "#F9D9D6",
}
_MEASURED_ROWS, _MAX_WIDTH_CHARS = 200, 40  # our own choice: a column fits its first fields, but not a long note
_TIME, _VOLTAGE, _CURRENT = "Test Time / s", "Voltage / V", "Current / A"
_PACKED_ROWS = 200_000  # our own choice: so many rows of text need little memory
_LABELS = {"cell_id": "Cell ID", "temperature_c": "Ambient Temperature / degC", "soc_pct": "State of Charge / %"}


def workbook_bytes(table: pl.DataFrame, sheet_name: str) -> bytes:
    """The table as an .xlsx file with one sheet, in which text stays text. The same table gives the same bytes."""
    # Not polars' `write_excel`: it runs `{=1+1}` as a formula, and loses a table with the headers `Note` and `note`.
    import xlsxwriter

    columns = [fields.alias("").cast(fields.dtype if fields.dtype.is_numeric() else pl.String) for fields in table]
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"constant_memory": True}) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})
        sheet = book.add_worksheet(sheet_name)
        text, bold = book.add_format({"num_format": "@"}), book.add_format({"bold": True, "bottom": 1})
        for column, fields in enumerate(table):
            first = columns[column].head(_MEASURED_ROWS).cast(pl.String).drop_nulls()
            width = max(len(fields.name) + 4, min(max(map(len, first), default=0), _MAX_WIDTH_CHARS) + 1)
            sheet.set_column(column, column, width, None if fields.dtype.is_numeric() else text)
            _write_text(sheet, 0, column, fields.name, bold)
            for route, colour in _ROUTE_COLOURS.items() if fields.name == "route" else ():
                fill = book.add_format({"bg_color": colour})
                rule = {"type": "cell", "criteria": "==", "value": f'"{route}"', "format": fill}
                sheet.conditional_format(1, column, table.height, column, rule)
        for row, values in enumerate(zip(*columns, strict=True), 1):
            for column, value in enumerate(values):
                if isinstance(value, str):
                    _write_text(sheet, row, column, value, text)
                elif value is not None and math.isfinite(value):
                    sheet.write_number(row, column, value)
        sheet.freeze_panes(1, 1)
        sheet.autofilter(0, 0, table.height, table.width - 1)
    return buffer.getvalue()


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # xlsxwriter would take it for XML of its own
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)


def bdf_table(records: Sequence[Record]) -> pl.DataFrame:
    """The records, one below the other. An id or a condition gets a column if it had one, or varies."""
    tables = [_as_table(record) for record in records]
    for name, label in _LABELS.items():
        values = [getattr(record.labels, name) for record in records]
        kind = pl.String if name == "cell_id" else pl.Float64
        stated = name in records[0].reading.columns and values[0] is not None and not isinstance(records[0], CellTable)
        if (len(set(values)) > 1 or stated) and all(label not in table.columns for table in tables):
            tables = [table.with_columns(pl.lit(values[i], kind).alias(label)) for i, table in enumerate(tables)]
    return pl.concat(tables, how="diagonal") if len(tables) > 1 else tables[0]


def write_bdf(table: pl.DataFrame, file: IO[bytes], *, packed: bool) -> None:
    """Write the table as text with no byte-order mark, which other programs would take for part of the first label."""
    if not packed:
        write_csv(table, file, bom=False)
        return
    # Without a name and a date, the same table gives the same bytes.
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as archive:
        for start in range(0, table.height, _PACKED_ROWS):
            text = io.BytesIO()
            write_csv(table.slice(start, _PACKED_ROWS), text, bom=False, header=not start)
            archive.write(text.getbuffer())


def _as_table(record: Record) -> pl.DataFrame:
    if isinstance(record, CellTable):
        return record.whole()
    if isinstance(record, Spectrum):
        parts = {"Real Impedance / ohm": record.z_real_ohm, "Imaginary Impedance / ohm": record.z_imag_ohm}
        return pl.DataFrame({"Frequency / Hz": record.frequency_hz, **parts})
    if isinstance(record, StepTable):
        steps = record.steps
        return pl.DataFrame({
            _TIME: np.column_stack((steps.start_s, steps.start_s + steps.duration_s)).ravel().round(6),
            _VOLTAGE: np.column_stack((steps.first_v, steps.last_v)).ravel(),
            _CURRENT: np.column_stack((steps.current_a, steps.last_current_a)).ravel(),
        })  # fmt: skip
    of_room = ROOM.search(record.reading.columns.get("temperature_c", ""))
    label = _LABELS["temperature_c"] if of_room else "Surface Temperature / degC"
    logged = [] if record.temperature_c is None else [nullable(label, record.temperature_c)]
    if isinstance(record, StringLog):
        cells = (nullable(f"{name} / V", record.voltage_v[:, i]) for i, name in enumerate(record.cell_ids))
        current = [pl.Series(_CURRENT, record.current_a)] if record.has_current else []
        return pl.DataFrame([pl.Series(_TIME, record.time_s), *current, *cells, *logged])
    return pl.DataFrame({_TIME: record.time_s, _VOLTAGE: record.voltage_v, _CURRENT: record.current_a}).hstack(logged)
