"""Logs that lack a column for each cell: long tables of time, sensor and value, and all cells in one field."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.context import ReadContext
from cellsift.io.tables.clocks import date_seconds, is_unix_time, parse_times, stamps_s
from cellsift.io.tables.data_rows import IS_SET, holds_times, log_blocks, numeric_columns
from cellsift.io.tables.headers import Role, Vocabulary, name_key
from cellsift.io.tables.logs.traces import TRACES
from cellsift.io.tables.sheets import LINE, FrameSheet, Sheet, check_width
from cellsift.io.tables.structure import TableStructure, TableType, find_table
from cellsift.io.tables.vocabularies import NUMBER, SECONDS, TRACE

_LONG = Vocabulary({
    "time": Role(f"last changed|last updated|{TRACE.roles['time_s'].names}|{TRACE.roles['clock'].names}|ts", SECONDS),
    "sensor": Role("entity id|entity|sensor|sensor id|signal|field|topic|metric|parameter|variable|tag|key|pid|name"),
    "value": Role("value|state|reading|wert", NUMBER),
    "unit": Role("unit|units|unit of measurement"),
})  # fmt: skip
_LONG_TABLES = TableType("a long table", _LONG, lambda table: sorted({"time", "sensor", "value"} - {*table.columns}))
_TITLE_ROWS = 10  # our own choice: exports of databases have a few lines of annotations at most
_SAMPLE_ROWS = 3  # our own choice: few, since every log is searched for lists
_MAX_FIELDS = 100_000_000  # our own choice: a wider table would take over a gigabyte
_VOLTAGE = r"\d+\.\d+|\d{4}"  # in volts or millivolts
_LIST = re.compile(rf"\s*[\[({{]?\s*(?:{_VOLTAGE})(?:\s*[,;| ]\s*[\d.]+)+[,;|]?\s*[\])}}]?\s*")
_CELLS = re.compile(r"cell|volt|zell|单体")


def widened(sheet: Sheet, log: TableStructure | None, context: ReadContext) -> Sheet | None:
    """The sheet with a column for each sensor, if it needs reshaping. `log` is the log found in it as it is."""
    if log:
        positions = [i for i in log.unused_positions if _holds_list(log, i)]
        return _unpacked(log, positions[0], context) if positions else None
    found = find_table(sheet, [_LONG_TABLES], context.options, stop=_TITLE_ROWS)
    if found and len(found.sample(_SAMPLE_ROWS)) > 1:
        return _pivoted(found, context)
    for row, headers in enumerate(sheet.head(0, _TITLE_ROWS), 1):
        table = TableStructure(sheet, TRACES, tuple(headers), row, {})
        if positions := [i for i in range(len(headers)) if _holds_list(table, i)]:
            wide = _unpacked(table, positions[0], context.copy())
            return _unpacked(table, positions[0], context) if find_table(wide, [TRACES], context.options) else None
    return None


def _holds_list(table: TableStructure, position: int) -> bool:
    header = name_key(table.headers[position])
    if not _CELLS.search(header) or re.search("temp|res|bal", header):
        return False
    return any(map(_LIST.fullmatch, table.sample_of(position, _SAMPLE_ROWS)))


def _unpacked(table: TableStructure, position: int, context: ReadContext) -> Sheet:
    """The table with the list in one column spread over the columns `Cell 1`, `Cell 2` and so on."""
    rows = pl.concat(table.blocks(context, log=True), how="diagonal")
    lists = rows[str(position)].str.extract_all(r"[^\s,;|\[\](){}]+")
    cells = max(lists.list.len().drop_nulls().mode(), default=0)
    check_width(cells)
    if (uneven := (lists.list.len() != cells).fill_null(False)).any():  # which cell is missing cannot be told
        cause = "left out {rows:#row} without exactly {cells} voltages, first at {where}"
        place = table.locate(rows[LINE].filter(uneven)[0])
        context.warn("uneven-lists", cause, rows=uneven.sum(), cells=cells, **place)
    others = [i for i in range(len(table.headers)) if i != position]
    columns = [*(rows[str(i)] for i in others), *(lists.list.get(i, null_on_oob=True) for i in range(cells))]
    headers = (*(table.headers[i] for i in others), *(f"Cell {i + 1}" for i in range(cells)))
    context.note(f"the cells' voltages were taken from the one column '{table.headers[position].strip()}'")
    frame = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
    return FrameSheet(table.sheet.name, frame.filter(~uneven), headers)


def _pivoted(table: TableStructure, context: ReadContext) -> Sheet | None:
    """A row for each second in which a sensor changes. A value holds until the next, or until `unavailable`."""
    columns = table.columns
    rows = pl.concat(log_blocks(table, columns, table.columns_for("value"), context), how="diagonal_relaxed")
    rows = rows.with_columns(columns["value"].fields(rows).cast(pl.String).str.replace(IS_SET, "1"))  # such as an alarm
    names = columns["sensor"].fields(rows).str.strip_chars()
    if 2 * names.n_unique() > len(names):
        return None  # a list of settings or of cells
    if "unit" in columns:
        names = names + (" (" + columns["unit"].fields(rows).replace("", None) + ")").fill_null("")
    if holds_times(table, columns["time"]):
        time_s = date_seconds(parse_times(columns["time"].fields(rows)), context)
    else:
        time_s = stamps_s(numeric_columns(rows, table.columns_for("time"), table, context)["time"].to_numpy())
    value = numeric_columns(rows, {"value": columns["value"]}, table, context)["value"].fill_null(np.nan)
    long = pl.DataFrame({"time": time_s, "sensor": names, "value": value}, nan_to_null=True).drop_nulls()
    if long.is_empty():
        return None
    dated = is_unix_time(long["time"][0])
    # The sensors of one sweep get stamps some milliseconds apart.
    long = long.sort("time", maintain_order=True).with_columns(pl.col("time").round() if dated else pl.col("time"))
    sensors = sorted(long["sensor"].unique(), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name))
    check_width(len(sensors))
    if len(sensors) * long["time"].n_unique() > _MAX_FIELDS:
        cause = "it has {sensors:,} sensors and too many rows to give each a column"
        raise InputError("long-table-too-large", cause, "Export fewer sensors or a shorter time", sensors=len(sensors))
    long = long.with_columns(pl.col("sensor").replace_strict({name: str(i) for i, name in enumerate(sensors)}))
    wide = long.pivot("sensor", index="time", values="value", aggregate_function="last")
    # A temperature is not held, or one stray reading would become many.
    held = [str(i) for i, name in enumerate(sensors) if "temp" not in name.lower()]
    wide = wide.select("time", *map(str, range(len(sensors)))).with_columns(pl.col(held).forward_fill()).fill_nan(None)
    time_header = "Timestamp" if dated else "Time (s)" if columns["time"].unit else "Time"
    context.note("it is a long table; each sensor became a column, whose value holds until its next row")
    return FrameSheet(table.sheet.name, wide, (time_header, *_without_device(sensors)))


def _without_device(sensors: Sequence[str]) -> list[str]:
    """The names without the words that all begin with, such as `sensor.bms_`. Numbered cells keep their word."""
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*sensors, strict=False))
    prefix = re.sub(r"(?i)(cell|volt).*|[^._/ ]*$", "", "".join(letters[0] for letters in shared))
    return [name.removeprefix(prefix) for name in sensors]
