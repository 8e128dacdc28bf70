"""Refuse a later table whose readings would be lost, or cannot be true. Either could pass a bad cell."""

import re
from collections.abc import Mapping

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.records import CellTable
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.overcharge import MODULE_V
from cellsift.workspace.history import Entry, Kind
from cellsift.workspace.store import Database

_MONTH = (
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|märz|apr(il)?|ma[iy]|jun[ei]?|jul[iy]?|aug(ust)?|sep(t(ember)?)?|"
    r"o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)"
)
_DATE_ALONE = re.compile(
    rf"(\d{{1,4}}(st|nd|rd|th)?\W*)?{_MONTH}(\W*\d{{1,4}}(st|nd|rd|th)?){{0,2}}\W*"
    r"|\d{1,4}([-/._ 年月]\d{1,4}){1,2}[.日]?([ t]\d\d?:[\d:.]+)?|20\d{6}|[45]\d{4}"  # the last is a spreadsheet's day
)
_MEASURED = ("ocv_v", "capacity_ah", "soh_pct")
_FULL_TO_EMPTY = 2.2  # our own choice: no chemistry's full voltage is more than this times its lowest cut-off


def refuse_lost_readings(table: CellTable, rows: CellRows) -> None:
    """Numbers under a bare date may be volts or ampere-hours, and a word for a reading is seldom good news."""
    if rows.is_result:
        return
    dated = [
        name
        for name in table.other.columns
        if _DATE_ALONE.fullmatch(name.strip().lower())
        and not rows.meaning(name)
        and table.other[name].cast(pl.String).str.contains(r"^\W*\d").any()
    ]
    if dated:
        cause = "only a date stands over the numbers in {columns:some quoted}, so it is not known what they are"
        remedy = "Give one row for each reading, with the columns cell_id, date and voltage (or capacity_ah)"
        remedy += ", or head each column of voltages as 'V 2026-07-01'" * (len(dated) > 1)
        raise InputError("date-as-header", cause, remedy, columns=dated)
    headers = {header for name in _MEASURED for header in (rows.header(name), table.reading.columns.get(name))}
    for warning in table.reading.warnings:
        if warning.code == "not-a-number" and warning.facts["header"] in headers:
            cause = "{where} has {value:quoted} under {header:quoted}, which is no number"
            remedy = "Write the number (0 V for a dead cell), and any words in a column note. Nothing was recorded"
            facts = {key: warning.facts[key] for key in ("where", "value", "header")}
            raise InputError("not-a-number", cause, remedy, **facts)


def refuse_impossible_voltages(
    database: Database, evidence: pl.DataFrame, names: Mapping[int, str], earlier: Mapping[int, list[Entry]]
) -> None:
    """A module's voltage is refused for a single cell. A low one never is, since any cell can die."""
    cell_of = {name: cell for cell, name in names.items()}
    high = evidence.filter(pl.col("flag") == Flag.OVERCHARGED.value, pl.col("value") >= MODULE_V)
    of_lots: dict[int, float | None] = {}
    for name, voltage_v in high.select("cell_id", "value").rows():
        known_v = max(map(_voltage_in, earlier[cell_of[name]]), default=0)
        known_v = known_v or _highest_of_lot(database, cell_of[name], of_lots) or 0
        if known_v and (known_v < MODULE_V or voltage_v > _FULL_TO_EMPTY * known_v):
            cause = "cell {name} cannot have {voltage_v:g} V: it, or its lot, has had {known_v:g} V at most"
            remedy = "Correct it, or measure again. Nothing was recorded"
            raise InputError("impossible-voltage", cause, remedy, name=name, voltage_v=voltage_v, known_v=known_v)


def _voltage_in(entry: Entry) -> float:
    voltage_v = entry.data["voltage_v"] if entry.kind == Kind.VOLTAGE else entry.data.get("row", {}).get("ocv_v")
    return max(float(voltage_v or 0), 0)


def _highest_of_lot(database: Database, cell: int, found: dict[int, float | None]) -> float | None:
    (lot,) = database.execute("SELECT lot FROM cells WHERE id = ?", (cell,)).fetchone()
    if lot not in found:
        (found[lot],) = database.execute("SELECT max(ocv_v) FROM cells WHERE lot = ?", (lot,)).fetchone()
    return found[lot]
