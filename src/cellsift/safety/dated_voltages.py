"""The storage voltages in a table of cells: which columns they are, and when each was read."""

import re

import polars as pl

from cellsift.core.arrays import nullable
from cellsift.core.errors import InputError
from cellsift.core.records import DAY_S
from cellsift.io.tables.columns.clocks import parse_dates
from cellsift.io.tables.columns.headers import name_key
from cellsift.io.tables.columns.numbers import tidy
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.voltage_columns import CHARGER_SETTING, VOLTAGE_HEADER, date_columns, voltage_columns, voltages_in

DATED_VOLTAGES = pl.Schema({"cell_id": pl.String(), "date": pl.String(), "voltage_v": pl.Float64()})
MIN_STORAGE_S = 0.5 * DAY_S  # between two dated voltages; our own choice
_STORAGE_UNITS = {
    "d|days?|tage?n?|jours?|dias?|天": 1.0,
    "w|wks?|weeks?|wochen?": 7.0,
    "mo|mths?|months?|monate?n?": 30.0,
    "h|hrs?|hours?": 1 / 24,
}
_SPREADSHEET_DAYS = (30_000, 80_000)  # a spreadsheet's numbers for the days from 1982 to 2119
_SPREADSHEET_1970 = 25_569
_DATE_IN_HEADER = re.compile(r"(\d{4})[-_/.]?(\d\d)[-_/.]?(\d\d)|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")


def storage_voltages(rows: CellRows) -> pl.DataFrame:
    """The table's `DATED_VOLTAGES`. A single column of voltages may lack the date; several without dates give none."""
    names, dates = paired_voltages(rows)
    if len(names) == 1 and not dates:
        dates = [pl.repeat(_date_in(names[0]), rows.frame.height, dtype=pl.String, eager=True)]
    if not names or len(dates) != len(names):
        return DATED_VOLTAGES.to_frame()
    voltages = pl.concat(rows.frame.select("cell_id", voltage_v=read_voltages(rows, name)) for name in names)
    rows.used.update((*names, *(date.name for date in dates)))
    return voltages.with_columns(date=days_of(pl.concat(dates), rows)).select(*DATED_VOLTAGES).drop_nulls("voltage_v")


def voltages_after_storage(rows: CellRows) -> pl.DataFrame:
    """A lone column such as "V after 30 days" lacks the voltage before, but the stock may have that."""
    names = voltage_columns(rows)
    if len(names) != 1 or not days_stored(rows.header_words(names[0])):
        return pl.DataFrame()
    rows.used.add(names[0])
    return rows.frame.select("cell_id", date=None, voltage_v=voltages_in(rows, names[0])).drop_nulls("voltage_v")


def days_of(text: pl.Series, rows: CellRows) -> pl.Series:
    """The dates as 2026-03-31. They are refused if the order of day and month is open."""
    times_s, *others = readings_of_dates(text, rows)
    if others:
        raise ambiguous_date(text)
    return (times_s // DAY_S).cast(pl.Int32).cast(pl.Date).cast(pl.String)


def paired_voltages(rows: CellRows) -> tuple[list[str], list[pl.Series]]:
    """The columns of voltages that state no time of storage, and the dates that may belong to them."""
    names = [name for name in voltage_columns(rows) if not days_stored(rows.header_words(name))]
    names = [name for name in names if not (rows.is_result and name == "ocv_v")]
    paired, dates = _dated_voltages(rows, names)
    if len(dates) == len(paired):
        return paired, dates
    return _dated_voltages(rows, [name for name in names if not CHARGER_SETTING.search(rows.header_words(name))])


def days_stored(header: str) -> float | None:
    """The time of storage that a header such as "v after 2 weeks" or "day 30 ocv" states, in days."""
    for number, word in enumerate(("zero", "an?|one", "two", "three", "four", "five", "six", "seven")):
        header = re.sub(rf"\b({word})\b", str(number), header)
    for unit, days in _STORAGE_UNITS.items():
        if found := re.search(rf"\b(\d+(?:d\d+)?) ?(?:{unit})\b|\b(?:{unit}) (\d+)\b", header):
            total = days * float((found[1] or found[2]).replace("d", "."))
            return total if total * DAY_S >= MIN_STORAGE_S else None
    return None


def read_voltages(rows: CellRows, name: str) -> pl.Series:
    _refuse_unread(voltage_v := voltages_in(rows, name), rows.frame[name], rows)
    return voltage_v


def readings_of_dates(text: pl.Series, rows: CellRows) -> list[pl.Series]:
    """Seconds since 1970: one reading, or two if the order of day and month is open."""
    day_number = text.cast(pl.Float64, strict=False)
    day_number = day_number.set(~day_number.is_between(*_SPREADSHEET_DAYS).fill_null(False), None)
    readings_s = [
        nullable("time_s", seconds).fill_null((day_number - _SPREADSHEET_1970) * DAY_S)
        for seconds in parse_dates(text).candidates(rows.options.day_first)
    ]
    _refuse_unread(readings_s[0], text, rows)
    return readings_s


def ambiguous_date(text: pl.Series) -> InputError:
    cause = "a date such as {date:quoted} may have the day or the month first"
    remedy = "Write the dates as 2026-03-31, or set {@read.day_first} to true or false"
    return InputError("ambiguous-date", cause, remedy, date=text.drop_nulls()[0])


def _dated_voltages(rows: CellRows, voltages: list[str]) -> tuple[list[str], list[pl.Series]]:
    """The voltages' columns and their dates, which are in their headers or in as many columns in the same order."""
    frame, dates = rows.frame, date_columns(rows)
    in_header = {name: date for name in voltages if (date := _date_in(name))}
    if len(in_header) > 1:
        return list(in_header), [pl.repeat(date, frame.height, eager=True) for date in in_header.values()]
    if len(dates) > len(voltages):  # a date of manufacture, say, beside those of the readings
        paired = [name for name in dates if VOLTAGE_HEADER.search(rows.header_words(name)) or re.search(r"\d", name)]
        dates = paired or [name for name in dates if name_key(name) == "date"]
    numbers = {name: [*map(int, re.findall(r"\d+", name)[:1])] for name in (*voltages, *dates)}
    # Unless all are numbered, only `ocv` and `date` beside `ocv_2` and `date_2` need sorting.
    order = {name: number if all(numbers.values()) else [len(number)] for name, number in numbers.items()}
    return sorted(voltages, key=order.__getitem__), [frame[name] for name in sorted(dates, key=order.__getitem__)]


def _refuse_unread(values: pl.Series, text: pl.Series, rows: CellRows) -> None:
    if text.dtype == pl.String and (unread := (values.is_null() & tidy(text).is_not_null()).arg_true()).len():
        what = "date" if values.name == "time_s" else "voltage"
        facts = {"line": rows.lines[unread[0] % len(rows.lines)], "value": text[unread[0]], "what": what}
        cause, remedy = "line {line:,} has {value:quoted}, which is no {what}", "Correct it, or leave the field empty"
        raise InputError("unreadable-storage-check", cause, remedy, **facts)


def _date_in(header: str) -> str | None:
    found = _DATE_IN_HEADER.search(header)
    return ("-".join(found.groups()) if found[1] else found[0]) if found else None
