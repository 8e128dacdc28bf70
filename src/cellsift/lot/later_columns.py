"""The columns of a table of later findings: each row's lot, operator and date, and readings that would be lost."""

import re

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import CellTable
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.dated_voltages import days_of
from cellsift.safety.voltage_columns import date_columns

LOT_HEADER = re.compile(r"(?i)lot( ?name)?")
OPERATOR_HEADER = re.compile(r"(?i)operator|technician|inspector|(tested|checked|measured) by")
_DAY_HEADER = re.compile(r"date|datum|日期|when| on|stamp")
_OTHER_OCCASION = re.compile(r"manuf|made|prod|due|next|dur")
_MONTH = (
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|märz|apr(il)?|ma[iy]|jun[ei]?|jul[iy]?|aug(ust)?|sep(t(ember)?)?|"
    r"o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)"
)
_DATE_ALONE = re.compile(
    rf"(\d{{1,4}}(st|nd|rd|th)?\W*)?{_MONTH}(\W*\d{{1,4}}(st|nd|rd|th)?){{0,2}}\W*"
    r"|\d{1,4}([-/._ 年月]\d{1,4}){1,2}[.日]?([ t]\d\d?:[\d:.]+)?|20\d{6}|[45]\d{4}"  # the last is a spreadsheet's day
)
_MEASURED = ("ocv_v", "capacity_ah", "soh_pct")


def column_headed(table: CellTable, header: re.Pattern[str]) -> str | None:
    return next((name for name in table.other.columns if header.fullmatch(name.strip())), None)


def row_dates(rows: CellRows) -> pl.Series | None:
    """The day of each row's findings. Of several columns of dates, none is the row's."""
    names = [name for name in date_columns(rows) if not _OTHER_OCCASION.search(name.lower())]
    if len(names) != 1 or rows.is_result or not _DAY_HEADER.search(rows.header_words(names[0])):
        return None
    rows.used.add(names[0])
    return days_of(rows.frame[names[0]], rows)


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
