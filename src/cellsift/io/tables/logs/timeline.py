"""One time axis that never falls, from whatever times a log has.

The test time counts from the start of a test, the step time from the start of each step. The wall clock gives the date
and the time of day. The thresholds are our own choice.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Mask
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S, Trace
from cellsift.io.context import ReadContext
from cellsift.io.tables.clocks import date_seconds, is_date, parse_times, stamps_s
from cellsift.io.tables.data_rows import DataRows, holds_times, read_rows
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.structure import Column, TableStructure
from cellsift.io.tables.units import is_bare

TIMES = ("time_s", "step_time_s", "clock")
_TWO_PARTS = re.compile(r"\s*(\d+:\d\d)?\s*")  # minutes and seconds, or hours and minutes
_UNITS_S = {"milliseconds": 1e-3, "microseconds": 1e-6, "minutes": 60.0, "hours": 3600.0, "days": DAY_S}
_MAX_TEST_TIME = 1e11  # a larger number is a Unix time in milliseconds or less, whatever its header says
_MAX_SPAN_S = 10950 * DAY_S  # no log spans 30 years
_MAX_CLOCK_STEP_S = 30 * DAY_S  # a longer step between two rows is a misread date
_MIN_CLOCK_RATIO, _MAX_CLOCK_RATIO = 0.6, 1.6  # two clocks agree within these, since units differ by 24 times or more
_SPIKE_INTERVALS = 100  # one row that is so many sampling intervals ahead of its neighbours has a wrong time
_RESTART_INTERVALS = 2  # a time that falls to within so many sampling intervals of zero has restarted
_MIDNIGHT_FALL_S = 0.95 * DAY_S  # a time of day that falls by more has passed midnight
_NEWEST_FIRST_SHARE = 0.8  # if the time falls in more of the rows, the log was written backwards
_ORDER_ROWS, _CLOCK_ROWS, _SEEN_ROWS = 1000, 300, 50  # enough to show the time's direction, unit and notation
_FAULTS = {
    "stray-time": "the time is out of line in {number:#row}; each got the time of the row before",
    "repeated-rows": "left out {number:#repeated row}",
    "time-restarts": "the time starts again {number:#time}; it was carried on instead",
    "clock-steps-back": "the clock steps back {number:#time}; the rows' order was kept",
}


class TimedRows(NamedTuple):
    rows: DataRows  # with the role `time`
    per_step: bool  # whether that time restarts with each step
    bare: dict[str, str]  # the header of the time, if nothing shows its unit
    first_clock_s: float = np.nan


def timed_rows(
    table: TableStructure, columns: Mapping[str, Column], required: list[str], context: ReadContext
) -> TimedRows:
    """The rows of these columns, each with a time in seconds from the best of the table's times."""
    # Step times are finer than the wall clock, but only the step's number shows reliably where they restart.
    preferred = TIMES if "step" in table.columns else ("time_s", "clock", "step_time_s")
    if not (role := next(iter(table.columns_for(*preferred)), None)):
        rows = read_rows(table, columns, required, context)
        rows.numbers["time"] = np.arange(len(rows), dtype=np.float64) * (table.options.interval_s or 0)
        return TimedRows(rows, False, {})
    times = table.columns_for(role, *["clock"] * (role == "time_s" and _has_separate_date(table)))
    rows, column = read_rows(table, {**times, **columns}, [*times, *required], context), times[role]
    time_s, is_text, is_bare_time, first_clock_s = rows.numbers.pop(role), holds_times(table, column), False, np.nan
    if not is_text and (role == "clock" or time_s[0] > _MAX_TEST_TIME):
        time_s = stamps_s(time_s)
    if len(times) > 1:
        time_s = time_s + rows.numbers.pop("clock")
    elif not is_text and role != "clock":
        clock_s = _clock_of_first_rows(table, column, context)[: len(time_s)]
        surprising = column.unit is not None or context.format_name == "table"
        timed_s = _checked_against_clock(time_s, clock_s, surprising, context) if len(clock_s) else None
        is_bare_time = timed_s is None and is_bare(table, role) and not is_date(time_s[0])
        time_s, first_clock_s = time_s if timed_s is None else timed_s, next(iter(clock_s), np.nan)
    elif is_text and all(map(_TWO_PARTS.fullmatch, table.sample_of(column.position, _SEEN_ROWS))):
        in_hours = column.factor > 1 or re.search("(?i)h:m", column.header)
        is_bare_time = not (in_hours or column.unit or re.search("(?i)m:s", column.header))
        time_s = time_s * 60 if in_hours else time_s
    rows.numbers["time"] = time_s
    if is_text and not (timed := np.isfinite(time_s)).all():
        if not timed.any():
            cause = "{header:quoted} holds no usable time"
            raise InputError("no-usable-time", cause, "Check {@read.day_first}", header=column.header)
        context.warn("impossible-dates", "left out {rows:#row} with an impossible date", rows=(~timed).sum())
        rows = rows.take(timed)
    return TimedRows(rows, role == "step_time_s", {"time": column.header} if is_bare_time else {}, first_clock_s)


def _has_separate_date(table: TableStructure) -> bool:
    """Whether one column has the day, and the time column only the time of day."""
    if "clock" not in table.columns or name_key(table.columns["time_s"].header) not in ("time", "zeit", "时间"):
        return False
    day, time = (next(iter(table.sample_of(table.columns[role].position)), "") for role in ("clock", "time_s"))
    return ":" in time and bool(re.fullmatch(r"\s*\d+[-/.]\w+[-/.]\d+( 00:00:00)?\s*", day))


def _clock_of_first_rows(table: TableStructure, time_column: Column, context: ReadContext) -> Array:
    """The wall clock of the first rows, if any. It only checks the unit of time, so the rest need not be parsed."""
    if not (clock := table.columns.get("clock")):
        return np.empty(0)
    rows = [row for row in table.sample(_CLOCK_ROWS) if len(row) > max(clock.position, time_column.position)]
    timed = (row for row in rows if re.search(r"\d", row[time_column.position]))
    text = pl.Series([row[clock.position] for row in timed], dtype=pl.String)
    if holds_times(table, clock):
        return date_seconds(parse_times(text), context.copy())  # its notes would mislead
    return stamps_s(text.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy())


def _checked_against_clock(time_s: Array, clock_s: Array, surprising: bool, context: ReadContext) -> Array | None:
    """The test time in the unit that the wall clock of the first rows shows; None if that clock is too coarse."""
    rows = np.flatnonzero(np.isfinite(clock_s))
    test_s, wall_s = np.diff(time_s[rows]), np.diff(clock_s[rows])
    plausible = (test_s >= 0) & (wall_s >= 0) & (wall_s < _MAX_CLOCK_STEP_S)
    test_s, wall_s = np.cumsum(test_s[plausible]), np.cumsum(wall_s[plausible])
    tick_s = next((tick_s for tick_s in (DAY_S, 60.0) if not (clock_s[rows] % tick_s).any()), 1.0)
    if not len(test_s) or test_s[-1] <= 0 or wall_s[-1] < 1 or (wall_s[-1] < 2 * tick_s and test_s[-1] < 3 * tick_s):
        return None  # too short for this clock to time
    # The median of several stretches, so that a pause or a change to summer time does not count.
    stretches = int(np.clip(wall_s[-1] / tick_s // 10, 1, 9))
    ends = np.unique(np.searchsorted(test_s, np.linspace(0, test_s[-1], 1 + stretches)[1:]))
    ratio = float(np.median(np.diff(wall_s[ends], prepend=0) / np.diff(test_s[ends], prepend=0)))
    if _MIN_CLOCK_RATIO < ratio < _MAX_CLOCK_RATIO:
        return time_s
    for unit, unit_s in _UNITS_S.items():
        if _MIN_CLOCK_RATIO < ratio / unit_s < _MAX_CLOCK_RATIO:
            cause = "by the wall clock the test time is in {unit}, and was read so"
            context.add(Message("time-unit", cause, unit=unit), routine=not surprising)
            return time_s * unit_s if unit_s > 1 else time_s / round(1 / unit_s)
    cause = "the wall clock moves {ratio:.3g} times as fast as the test time, which was kept"
    context.warn("clocks-disagree", cause, "Check its unit", ratio=ratio)
    return time_s


def _monotonic_time(
    time_s: Array, steps: Array | None, readings: Sequence[Array], per_step: bool, context: ReadContext
) -> tuple[Array, Mask | None]:
    """A time for every row that never falls, with the rows in their order; and which to keep, if any are repeats.

    `steps` has each row's step number, and `per_step` says that the time is known to restart with each step. The
    `readings`, such as current and voltage, tell a repeated row from a new one.
    """
    falls = time_s[1:] < time_s[:-1]
    if per_step and steps is not None:
        falls |= (steps[1:] != steps[:-1]) & np.isfinite(steps[1:])
    if not np.count_nonzero(falls):
        return time_s, None
    intervals_s = np.diff(time_s[:5000])
    interval_s = float(np.median(intervals_s[intervals_s > 0])) if (intervals_s > 0).any() else 0.0
    time_s, keep = time_s.copy(), np.ones(len(time_s), dtype=bool)
    shifts_s: dict[int, float] = {}  # what to add to the time from each of these rows on
    faults = dict.fromkeys(_FAULTS, 0)
    last_restart = 0
    for row in (np.flatnonzero(falls) + 1).tolist():
        if not keep[row]:
            continue
        before_s, now_s = time_s[row - 1], time_s[row]
        after_s = time_s[row + 1] if row + 1 < len(time_s) else np.inf
        new_step = steps is not None and steps[row] != steps[row - 1]
        if not (per_step and new_step):
            if repeats := 0 if new_step else _repeated_rows(time_s, readings, last_restart, row):
                keep[row : row + repeats] = False
                time_s[row : row + repeats] = before_s
                faults["repeated-rows"] += repeats
                continue
            ends_past_midnight = before_s - now_s > DAY_S / 2 and after_s == np.inf and now_s > 0
            dips = not per_step and after_s >= before_s and not ends_past_midnight
            spikes = row - last_restart > 1 and time_s[row - 2] < now_s < before_s - _SPIKE_INTERVALS * interval_s
            if dips or spikes:
                stray = row if dips else row - 1
                time_s[stray] = time_s[stray - 1]
                faults["stray-time"] += 1
                continue
        last_restart = row
        if per_step or (new_step and now_s < before_s / 2):
            shifts_s[row] = before_s
        elif _MIDNIGHT_FALL_S < before_s - now_s <= DAY_S and before_s <= DAY_S:
            shifts_s[row] = DAY_S
            context.note("the clock passes midnight")
        else:
            restarts = now_s <= _RESTART_INTERVALS * interval_s
            shifts_s[row] = before_s if restarts else before_s - now_s + interval_s
            faults["time-restarts" if restarts else "clock-steps-back"] += 1
    if per_step or (len(shifts_s) > faults["time-restarts"] + faults["clock-steps-back"] and steps is not None):
        context.note("the test time was added up from the steps' own times")
    for code in filter(faults.get, faults):
        context.warn(code, _FAULTS[code], number=faults[code])
    edges = [*shifts_s, len(time_s)]
    for start, stop, shift_s in zip(edges[:-1], edges[1:], np.cumsum(list(shifts_s.values())), strict=True):
        time_s[start:stop] += shift_s
    np.maximum.accumulate(time_s, out=time_s)  # sums of floats may fall by a rounding error
    return time_s, None if keep.all() else keep


def _repeated_rows(time_s: Array, readings: Sequence[Array], last_restart: int, row: int) -> int:
    """How many rows from `row` on are copies of earlier ones."""
    first = last_restart + int(np.searchsorted(time_s[last_restart:row], time_s[row]))
    size = min(row - first, len(time_s) - row)
    same = np.logical_and.reduce([v[first : first + size] == v[row : row + size] for v in (time_s, *readings)])
    repeats = size if same.all() else int(same.argmin())
    caught_up = row + repeats == len(time_s) or time_s[row + repeats] >= time_s[row - 1]
    return repeats if caught_up else 0


def from_start(time_s: Array) -> Array:
    """The time since the first row, if the times are dates. A tester's test time stays as it is."""
    if abs(time_s[-1] - time_s[0]) > _MAX_SPAN_S:
        remedy = "Check the time column, or set its unit with {@read.units}"
        raise InputError("times-span-decades", "its times span decades", remedy)
    return np.round(time_s - time_s[0], 6) if is_date(time_s[0]) else time_s


def continues(first: Trace, second: Trace) -> bool:
    """Whether the second trace is of the same cell, and begins after the first has ended."""
    return first.labels.cell_id == second.labels.cell_id and 0 < first.time_s[-1] <= second.time_s[0]


def joined(first: Trace, second: Trace) -> Trace:
    """Two pieces of one test as one trace. If the second's time restarts, it follows the first without a pause."""
    shift_s = 0.0 if second.time_s[0] >= first.time_s[-1] else first.time_s[-1]

    def both(*readings: Array | None) -> Array:
        parts = zip((first, second), readings, strict=True)
        return np.concatenate([np.full(len(part.time_s), np.nan) if own is None else own for part, own in parts])

    taps = {*first.extreme_taps_v, *second.extreme_taps_v}
    return replace(
        first,
        claims=second.claims,
        counter_ah=None,
        temperature_c=None
        if first.temperature_c is second.temperature_c is None
        else both(first.temperature_c, second.temperature_c),
        extreme_taps_v={tap: both(first.extreme_taps_v.get(tap), second.extreme_taps_v.get(tap)) for tap in taps},
        time_s=np.concatenate((first.time_s, np.maximum(second.time_s + shift_s, first.time_s[-1]))),
        current_a=np.concatenate((first.current_a, second.current_a)),
        voltage_v=np.concatenate((first.voltage_v, second.voltage_v)),
        reading=replace(first.reading, warnings=(*first.reading.warnings, *second.reading.warnings)),
    )


def in_time_order(rows: DataRows, voltage_role: str, per_step: bool, context: ReadContext) -> DataRows:
    """One cell's rows, oldest first and without repeats, with a time that never falls."""
    first_s = rows.numbers["time"][:_ORDER_ROWS]
    if len(first_s) > 2 and np.count_nonzero(first_s[1:] < first_s[:-1]) > _NEWEST_FIRST_SHARE * (len(first_s) - 1):
        context.note("the newest row came first; the order was turned")
        rows = rows.take(slice(None, None, -1))
    numbers = rows.numbers
    readings = [numbers["current_a"], numbers[voltage_role]]
    numbers["time"], keep = _monotonic_time(numbers["time"], numbers.get("step"), readings, per_step, context)
    return rows if keep is None else rows.take(keep)
