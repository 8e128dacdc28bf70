"""Self-discharge: a cell that loses voltage at rest. Values are in mV a day.

The evidence is of two kinds. Voltages from storage, which are dated or "after N days", are held to the limit, and
compared with the lot. Cells whose rest was logged relax and cool together, so they are compared only with each other.
"""

import datetime
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S, StepTable, StringLog, median_cell_v
from cellsift.core.settings import Safety
from cellsift.core.statistics import median_and_deviation
from cellsift.safety.cell_rows import CellRows, TableRole
from cellsift.safety.dated_voltages import (
    MIN_STORAGE_S,
    ambiguous_date,
    days_stored,
    paired_voltages,
    read_voltages,
    readings_of_dates,
)
from cellsift.safety.evidence import EVIDENCE, FEWEST_TO_COMPARE, CellsToCheck, Check, Log, LogReadings
from cellsift.safety.voltage_columns import voltage_columns, voltages_in
from cellsift.signals.steps import only_rests, steps_of

# All of these are our own choices.
_MIN_EXCESS_MV_PER_DAY = 2.0  # over the lot's loss: a meter's last digit and the day's temperature explain less
_MIN_FALL_MV = 2.5  # over a logged rest: a sensor's last digit explains less
_MIN_LOGGED_REST_S = 2 * 3600.0
_MIN_REST_DAYS_ALONE = 0.4  # with no other cells to compare: in a shorter rest, relaxation looks like a leak
_FEWEST_RESTING_TOGETHER = 3
_AVERAGED_SHARE = 0.1  # of a logged rest, at each of its ends
_CHARGER_SPREAD_V = 0.05  # sound cells that were charged alike settle this far apart
_STILL_SHARE = 0.003  # of the voltage, or about 10 mV: any use moves it more
_LAST_DIGIT_MV = 10  # of a hand meter: between two close readings it would look like a leak
_WRITTEN_AS = "self_discharge_mv_per_day"
_LOSSES = {"cell_id": pl.String, "value": pl.Float64, "text": pl.String, "since_test": pl.Boolean}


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
    stored = {name: days for name in names if (days := days_stored(rows.header_words(name)))}
    for name, days in stored.items():
        yield from _after_days(rows, name, days, [other for other in names if other not in stored])
    names, dates = paired_voltages(rows)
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
    voltages, text = pl.concat(rows.readings(name, read_voltages(rows, name)) for name in names), pl.concat(dates)
    losses, *others = (_losses(voltages.with_columns(time_s)) for time_s in readings_of_dates(text, rows))
    if others and not losses.equals(others[0]):
        raise ambiguous_date(text)
    if (unchecked := losses.filter(pl.col("value").is_null(), pl.col("readings") > 1)).height:
        cause = "the voltages of {cells:some} lack two dates half a day apart, so their self-discharge was not checked"
        rows.warnings.append(Message("storage-too-short", cause, cells=unchecked["cell_id"]))
    return losses.drop("readings")


def _losses(voltages: pl.DataFrame) -> pl.DataFrame:
    dated_v = pl.col("value").filter(pl.col("time_s").is_not_null())
    stored_s = pl.col("time_s").max() - pl.col("time_s").min()
    loss = pl.when(stored_s >= MIN_STORAGE_S).then(1000 * (dated_v.first() - dated_v.last()) / stored_s * DAY_S)
    by_cell = voltages.drop_nulls("value").sort("time_s").group_by("cell_id")
    return by_cell.agg(pl.last("column"), value=loss, text=dated_v.last().cast(pl.String), readings=pl.len()).sort(
        "cell_id"
    )


class StoredCell(NamedTuple):
    """A cell in the stock: its storage voltages by date, the date and voltage of its test, and the new dates."""

    cell_id: str
    voltages: Mapping[str, float]
    test_voltage: tuple[str, float] | None
    new_dates: Collection[str]


def evidence_in_stock(cells: Iterable[StoredCell], limits: Safety, warnings: list[Message]) -> pl.DataFrame:
    """`EVIDENCE` with each cell's worst loss, from its new voltages and its earlier ones."""
    worst = (max(_losses_in_stock(cell), default=None) for cell in cells)
    losses = pl.DataFrame([loss for loss in worst if loss], _LOSSES, orient="row")
    since_test, value = losses.filter("since_test")["value"], pl.col("value")
    usual = float(since_test.quantile(0.5) or 0)
    if since_test.len() >= FEWEST_TO_COMPARE and usual > limits.self_discharge_mv_per_day:
        cause = "Most of these cells lie far below the voltage of their test, so they were taken to have been "
        cause += "discharged for storage, and were only compared with each other"
        warnings.append(Message("discharged-for-storage", cause, "Record their voltages again in a week or two"))
        losses = losses.with_columns(pl.when("since_test").then(value - usual).otherwise(value))
    evidence = losses.with_columns(flag=pl.lit(Flag.SELF_DISCHARGE.value), column=pl.lit("voltage"), stated=False)
    return pl.concat([EVIDENCE.to_frame(), evidence.drop("since_test")], how="diagonal")


def _losses_in_stock(cell: StoredCell) -> Iterator[tuple[str, float, str, bool]]:
    """The loss over each span with a new reading at either end. The test's voltage serves only until another does."""
    name, voltages, at_test, new_dates = cell
    stored = sorted(voltages.items())
    spans = [(first, last, False) for i, last in enumerate(stored) for first in stored[:i]]
    if at_test:
        spans += [(at_test, last, True) for last in [reading for reading in stored if reading[0] > at_test[0]][:1]]
    for (first_day, first_v), (last_day, last_v), since_test in spans:
        if last_day in new_dates or (first_day in new_dates and not since_test):
            days = (datetime.date.fromisoformat(last_day) - datetime.date.fromisoformat(first_day)).days
            fall_mv = 1000 * (first_v - last_v) - (0 if since_test or first_day == stored[0][0] else _LAST_DIGIT_MV)
            yield name, fall_mv / days, f"{last_v:g} V on {last_day}, after {first_v:g} V on {first_day}", since_test


CHECK = Check(Flag.SELF_DISCHARGE, "mV a day", _judge, _from_table, _from_log, _WRITTEN_AS)
