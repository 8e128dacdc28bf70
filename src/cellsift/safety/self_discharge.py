"""Self-discharge: a cell that loses voltage at rest. Values are in mV a day.

The evidence is of two kinds. Voltages from storage, which are dated or "after N days", are held to the limit, and
compared with the lot. Cells whose rest was logged relax and cool together, so they are compared only with each other.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import StepTable, StringLog, median_cell_v
from cellsift.core.settings import Safety
from cellsift.core.statistics import median_and_deviation
from cellsift.io.tables.clocks import DAY_S, parse_dates
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.numbers import tidy
from cellsift.safety.cell_rows import CellRows, TableRole
from cellsift.safety.evidence import FEWEST_TO_COMPARE, CellsToCheck, Check, Log, LogReadings
from cellsift.safety.voltage_columns import CHARGER_SETTING, VOLTAGE_HEADER, date_columns, voltage_columns, voltages_in
from cellsift.signals.steps import only_rests, steps_of

# All of these are our own choices.
_MIN_EXCESS_MV_PER_DAY = 2.0  # over the lot's loss: a meter's last digit and the day's temperature explain less
_MIN_FALL_MV = 2.5  # over a logged rest: a sensor's last digit explains less
_MIN_STORAGE_S = 0.5 * DAY_S  # between two dated voltages
_MIN_LOGGED_REST_S = 2 * 3600.0
_MIN_REST_DAYS_ALONE = 0.4  # with no other cells to compare: in a shorter rest, relaxation looks like a leak
_FEWEST_RESTING_TOGETHER = 3
_AVERAGED_SHARE = 0.1  # of a logged rest, at each of its ends
_CHARGER_SPREAD_V = 0.05  # sound cells that were charged alike settle this far apart
_STILL_SHARE = 0.003  # of the voltage, or about 10 mV: any use moves it more
_WRITTEN_AS = "self_discharge_mv_per_day"
_STORAGE_UNITS = {
    "d|days?|tage?n?|jours?|dias?|天": 1.0,
    "w|wks?|weeks?|wochen?": 7.0,
    "mo|mths?|months?|monate?n?": 30.0,
    "h|hrs?|hours?": 1 / 24,
}
_SPREADSHEET_DAYS = (30_000, 80_000)  # a spreadsheet's numbers for the days from 1982 to 2119
_SPREADSHEET_1970 = 25_569
_DATE_IN_HEADER = re.compile(r"(\d{4})[-_/.]?(\d\d)[-_/.]?(\d\d)|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")


def fails_in_storage(loss_mv_per_day: Array, limits: Safety) -> Mask:
    """The cells whose loss is above the limit, or far above the lot's."""
    limit = limits.self_discharge_mv_per_day
    if len(loss_mv_per_day) >= FEWEST_TO_COMPARE:
        median, deviation = median_and_deviation(loss_mv_per_day)
        limit = min(limit, median + max(limits.lot_deviations * deviation, _MIN_EXCESS_MV_PER_DAY))
    return loss_mv_per_day > limit


def fails_at_logged_rest(loss_mv_per_day: Array, days: Array, limits: Safety) -> Mask:
    """The cells that lost far more than those that rested with them. One or two cells are held to the limit itself."""
    limit, resolved = limits.self_discharge_mv_per_day, _MIN_FALL_MV / days
    if len(days) < _FEWEST_RESTING_TOGETHER:
        return (loss_mv_per_day > np.maximum(limit, resolved)) & (days >= _MIN_REST_DAYS_ALONE)
    median, deviation = median_and_deviation(loss_mv_per_day)
    excess = max(limits.lot_deviations * deviation, _MIN_EXCESS_MV_PER_DAY if len(days) >= FEWEST_TO_COMPARE else limit)
    return loss_mv_per_day - median > np.maximum(excess, resolved)


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    limits, judged = to_check.limits, [readings.clear().with_columns(failed=False)]
    stored = readings.filter(pl.col("rest_days").is_null()).sort("value").unique("cell_id", keep="last")
    for _, cells in stored.join(to_check.cells.select("cell_id", "chemistry"), "cell_id").group_by("chemistry"):
        judged.append(cells.with_columns(failed=fails_in_storage(floats(cells, "value"), limits)))
    # A cell's longest rest is compared with those of its string, or with all that were logged singly.
    logged = readings.drop_nulls("rest_days").with_columns(string=pl.when(pl.len().over("file") > 1).then("file"))
    for _, cells in logged.sort("rest_days", "file").unique("cell_id", keep="last").group_by("string"):
        failed = fails_at_logged_rest(floats(cells, "value"), floats(cells, "rest_days"), limits)
        judged.append(cells.with_columns(failed=failed))
    return pl.concat(judged, how="diagonal")


def _from_log(log: Log) -> Iterator[LogReadings]:
    """The loss over the longest rest. After a load only its second half counts, since the first is relaxation."""
    if isinstance(log, StepTable) or log.time_s[-1] - log.time_s[0] < _MIN_LOGGED_REST_S:
        return
    if isinstance(log, StringLog) and not log.has_current and not _stands_still(log):
        return
    steps, time_s = steps_of(log), log.time_s
    start_s, end_s = time_s[0], time_s[-1]
    if not only_rests(log):
        spans_s = np.where(steps.direction == 0, time_s[steps.last_row] - time_s[steps.first_row], 0)
        end_s = time_s[steps.last_row[rest := int(spans_s.argmax())]]
        start_s = end_s - spans_s[rest] / (2 if rest else 1)
    rows = slice(int(np.searchsorted(time_s, start_s)), int(np.searchsorted(time_s, end_s, "right")))
    time_s, voltage_v = time_s[rows], log.voltage_v[rows].reshape(rows.stop - rows.start, -1)
    if (span_s := np.ptp(time_s)) >= _MIN_LOGGED_REST_S:
        early, late = time_s <= time_s[0] + _AVERAGED_SHARE * span_s, time_s >= time_s[-1] - _AVERAGED_SHARE * span_s
        days = float(time_s[late].mean() - time_s[early].mean()) / DAY_S
        early_v, late_v = (np.ma.masked_invalid(voltage_v[end]).mean(axis=0).filled(np.nan) for end in (early, late))
        yield LogReadings(1000 * (early_v - late_v) / days, days, stands_alone=True)


def _stands_still(log: StringLog) -> bool:
    """Whether the string's voltage shows a rest. In use, a cell of low capacity would look like one that leaks."""
    level_v = median_cell_v(log.voltage_v)
    return bool(np.nanmax(level_v) - np.nanmin(level_v) < _STILL_SHARE * np.nanmedian(level_v))


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    names = voltage_columns(rows)
    if _WRITTEN_AS in rows.frame.columns:
        yield rows.readings(_WRITTEN_AS, rows.numbers(_WRITTEN_AS))
    stored = {name: days for name in names if (days := _days_in(rows.header_words(name)))}
    for name, days in stored.items():
        yield from _after_days(rows, name, days, [other for other in names if other not in stored])
    others = [name for name in names if name not in stored and not (rows.is_result and name == "ocv_v")]
    names, dates = _dated_voltages(rows, others)
    if len(dates) != len(names):
        read = [name for name in others if not CHARGER_SETTING.search(rows.header_words(name))]
        names, dates = _dated_voltages(rows, read)
    if names and len(dates) == len(names) and (rows.role is not TableRole.MEASUREMENTS or rows.is_result):
        # A result may hold a cell's several rows in one field. They were judged when it was written.
        with suppress(*[InputError] * (_WRITTEN_AS in rows.frame.columns)):
            yield _between_dates(rows, names, dates)
        rows.used.update((*names, *(date.name for date in dates)))
    elif len(names) > 1 and not stored:
        cause = "{columns:some quoted} were not checked for self-discharge"
        remedy = "Give each voltage its date, as date_1 and date_2"
        remedy += ", and give the file with {@intake} too" if rows.role is TableRole.MEASUREMENTS else ""
        rows.warnings.append(Message("undated-voltages", cause, remedy, columns=map(rows.header, names)))


def _days_in(header: str) -> float | None:
    """The time of storage that a header such as "v after 2 weeks" or "day 30 ocv" states, in days."""
    for number, word in enumerate(("zero", "an?|one", "two", "three", "four", "five", "six", "seven")):
        header = re.sub(rf"\b({word})\b", str(number), header)
    for unit, days in _STORAGE_UNITS.items():
        if found := re.search(rf"\b(\d+(?:d\d+)?) ?(?:{unit})\b|\b(?:{unit}) (\d+)\b", header):
            total = days * float((found[1] or found[2]).replace("d", "."))
            return total if total * DAY_S >= _MIN_STORAGE_S else None
    return None


def _after_days(rows: CellRows, name: str, days: float, others: list[str]) -> Iterator[pl.DataFrame]:
    """The loss from the voltage at which each cell was stored.

    That is another column, if most cells lie a little below it. Otherwise the cells were charged after they arrived,
    and those that kept their voltage best show where all began.
    """
    after_v = voltages_in(rows, name)
    falls_v = {other: (voltages_in(rows, other) - after_v).median() for other in others}
    fitting = {other: fall for other, fall in falls_v.items() if isinstance(fall, float) and fall > -_CHARGER_SPREAD_V}
    if fitting:
        start_v: pl.Series | float = voltages_in(rows, min(fitting, key=lambda other: abs(fitting[other])))
    elif after_v.count() > 1:
        start_v = (after_v.quantile(0.75, "higher") or 0) - _CHARGER_SPREAD_V
    else:
        rows.used.discard(name)
        return
    loss = 1000 * (start_v - after_v) / days
    yield rows.readings(name, loss if fitting else loss.clip(0)).with_columns(text=rows.frame[name].cast(pl.String))


def _between_dates(rows: CellRows, names: list[str], dates: list[pl.Series]) -> pl.DataFrame:
    """Each cell's loss from its first to its last dated voltage."""
    columns = [rows.readings(name, voltages_in(rows, name)) for name in names]
    for name, column in zip(names, columns, strict=True):
        _refuse_unread(column["value"], rows.frame[name], rows)
    voltages, text = pl.concat(columns), pl.concat(dates)
    day_number = text.cast(pl.Float64, strict=False)
    serial_s = (
        day_number.set(~day_number.is_between(*_SPREADSHEET_DAYS).fill_null(False), None) - _SPREADSHEET_1970
    ) * DAY_S
    readings_s = [
        nullable("time_s", seconds).fill_null(serial_s)
        for seconds in parse_dates(text).candidates(rows.options.day_first)
    ]
    _refuse_unread(readings_s[0], text, rows)
    losses, *others = (_losses(voltages.with_columns(time_s)) for time_s in readings_s)
    if others and not losses.equals(others[0]):
        cause = "a date such as {date:quoted} may have the day or the month first, and self-discharge depends on it"
        remedy = "Write the dates as 2026-03-31, or set {@read.day_first} to true or false"
        raise InputError("ambiguous-date", cause, remedy, date=text.drop_nulls()[0])
    if (unchecked := losses.filter(pl.col("value").is_null(), pl.col("readings") > 1)).height:
        cause = "the voltages of {cells:some} lack two dates half a day apart, so their self-discharge was not checked"
        rows.warnings.append(Message("storage-too-short", cause, cells=unchecked["cell_id"]))
    return losses.drop("readings")


def _dated_voltages(rows: CellRows, voltages: list[str]) -> tuple[list[str], list[pl.Series]]:
    """The voltages' columns and their dates, which are in their headers or in as many columns in the same order."""
    frame, dates = rows.frame, date_columns(rows)
    in_header = {name: found for name in voltages if (found := _DATE_IN_HEADER.search(name))}
    if len(in_header) > 1:
        texts = ("-".join(found.groups()) if found[1] else found[0] for found in in_header.values())
        return list(in_header), [pl.repeat(text, frame.height, eager=True) for text in texts]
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


def _losses(voltages: pl.DataFrame) -> pl.DataFrame:
    dated_v = pl.col("value").filter(pl.col("time_s").is_not_null())
    stored_s = pl.col("time_s").max() - pl.col("time_s").min()
    loss = pl.when(stored_s >= _MIN_STORAGE_S).then(1000 * (dated_v.first() - dated_v.last()) / stored_s * DAY_S)
    by_cell = voltages.drop_nulls("value").sort("time_s").group_by("cell_id")
    return by_cell.agg(pl.last("column"), value=loss, text=dated_v.last().cast(pl.String), readings=pl.len()).sort(
        "cell_id"
    )


CHECK = Check(Flag.SELF_DISCHARGE, "mV a day", _judge, _from_table, _from_log, _WRITTEN_AS)
