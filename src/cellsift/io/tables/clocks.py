"""Durations and dates as seconds."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S
from cellsift.io.context import ReadContext
from cellsift.io.tables.numbers import tidy

_DURATION = (
    r"^(?:(?<days>\d+)\s*(?:days?,?|d|[-.])\s*)?(?<hour>\d+):(?<minute>\d{1,2})(?::(?<second>\d{1,2}))?"
    r"(?:[.,](?<fraction>\d+)|:(?<millisecond>\d{3}))?\s*(?<half>[ap]m)?$"
)
_DATE = (  # `a`, `b` and `c` are the day, the month and the year, in some order
    r"^(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/. 年])\s*(?<b>\d{1,2}|[a-z]{3,9})[-/., 月]+(?<c>\d{1,4})日?"
    r"(?:[ t_,]+(?<hour>\d{1,2})[:.](?<minute>\d\d)(?:[:.](?<second>\d\d(?:[.,]\d+)?))?\s*(?<half>[ap]m)?"
    r"\s*(?:z|utc|(?<zone>[-+]\d\d(?::?\d\d)?):?)?)?$"
)
_WEEKDAY = r"(?i)^\s*(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+"
_NAMED_ZONE = r"(:\d\d(?: [AP]M)?) [A-Z]{2,4}[TC]( \d{4})?\s*$"  # names are ambiguous, so the local time stands
_YEAR_LAST = r"^([A-Za-z]{3} +\d+) ([\d:.]+) (\d{4})\s*$"  # as Java and C write a date
_UNIX_EPOCH_DAY = 25569  # a spreadsheet's day number of 1 January 1970
_EXCEL_ZERO_S = (1 - _UNIX_EPOCH_DAY) * DAY_S  # a workbook's duration arrives as a date, counted from 31 December 1899
_MAX_EXCEL_DURATION_S = 731 * DAY_S  # our own choice: a date before 1902 is such a duration
SPREADSHEET_DAYS = (30_000, 80_000)  # our own choice: a spreadsheet's day numbers of the years 1982 to 2119
_MAX_LOG_DAYS = 1000  # our own choice: numbers that span more are not the days of one test
_MIN_UNIX_S = 3650 * DAY_S  # our own choice: no test time starts at 10 years, and no log is from before 1980
_UNIX_YEARS_S = (9.4e8, 4.1e9)  # our own choice: the years 2000 to 2099
_SAMPLE_ROWS = 50  # our own choice: enough to tell durations from dates
_STAMP = re.compile(r"\s*(?:(1\d{9}(?:\d{3}){0,3}(?:\.\d+)?)|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]+\d\d?:\d\d.*)\s*")


def is_date(start_s: float) -> bool:
    """Whether a log that starts so late counts from an epoch, and not from the start of its test."""
    return bool(start_s > _MIN_UNIX_S)


def is_unix_time(seconds: float) -> bool:
    return bool(_UNIX_YEARS_S[0] < seconds < _UNIX_YEARS_S[1])


def as_datetime(seconds: float) -> datetime | None:
    """The date and time for seconds since 1970; None if they are no date."""
    return datetime(1970, 1, 1) + timedelta(seconds=float(seconds)) if is_unix_time(seconds) else None


def are_stamps(fields: Sequence[str]) -> bool:
    """Whether the fields are dates with a time of day, or Unix times in order, and not all the same."""
    found = [match for text in fields if (match := _STAMP.fullmatch(text))]
    numbers = [float(match[1]) for match in found if match[1]]
    return len(found) == len(fields) and len(set(fields)) > 1 and sorted(numbers) in (numbers, numbers[::-1])


def looks_like_time(text: str) -> bool:
    """Whether a field is a duration or a date, and not a plain number."""
    core = text.strip().lstrip("-")
    return ":" in core or "/" in core or core.count("-") > 1 or core.count(".") > 1 or "年" in core


def _fields(text: pl.Series, pattern: str) -> pl.DataFrame:
    """A column for each group of the pattern. `hour` is a number on the 24-hour clock."""
    fields = tidy(text).str.to_lowercase().str.extract_groups(pattern).struct.unnest()
    hour, half = pl.col("hour").cast(pl.Int64, strict=False), pl.col("half")
    return fields.with_columns(hour=pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm")))


def durations_s(text: pl.Series) -> Array:
    """`144:02:18`, `3d 18:47:23.42`, `12:30.5` (minutes and seconds) or `3:56:11 PM` in seconds; otherwise NaN."""
    days, hour, minute, second = (pl.col(n).cast(float, strict=False) for n in ("days", "hour", "minute", "second"))
    fraction = ("0." + pl.coalesce("fraction", "millisecond")).cast(pl.Float64, strict=False).fill_null(0)
    whole_s = pl.when(second.is_null() & pl.col("half").is_null()).then(hour * 60 + minute)
    seconds = days.fill_null(0) * DAY_S + whole_s.otherwise(hour * 3600 + minute * 60 + second.fill_null(0)) + fraction
    return _fields(text, _DURATION).select(seconds).to_series().to_numpy(writable=True)


class Dates(NamedTuple):
    """Seconds since 1970 under both orders of day and month; NaN where a field is no date in that order."""

    day_first_s: Array
    month_first_s: Array

    def candidates(self, day_first: bool | None) -> list[Array]:
        """The readings that fit the most fields: one, or two if the order of day and month stays open."""
        if day_first is not None:
            return [self.day_first_s if day_first else self.month_first_s]
        if np.array_equal(self.day_first_s, self.month_first_s, equal_nan=True):
            return [self.day_first_s]
        return [reading for reading in self if np.isfinite(reading).sum() == np.isfinite(self).sum(axis=1).max()]


def parse_dates(text: pl.Series) -> Dates:
    """Read dates, each with or without a time of day. One that the calendar lacks, such as `2026-02-31`, is NaN.

    A column may mix `2026-02-21T13:45:10+01:00`, `21.02.2022 13.45.10`, `2/21/22 1:45 PM`, `21 Feb 2022` and
    `2022年2月21日`, perhaps with a weekday and a zone.
    """
    text = text.str.replace(_WEEKDAY, "").str.replace(_NAMED_ZONE, "$1$2").str.replace(_YEAR_LAST, "$1 $3 $2")
    fields = _fields(text, _DATE)
    a, b, c, hour = (pl.col(name) for name in ("a", "b", "c", "hour"))
    year = c.str.zfill(2).str.replace(r"^\d\d$", "20$0")
    minute, second = pl.col("minute").fill_null("00"), pl.col("second").fill_null("00").str.replace(",", ".")
    hour_in_day = hour.fill_null(0).replace(24, 0)  # 24:00 is the start of the next day
    clock = pl.format("{}:{}:{} {}", hour_in_day, minute, second, pl.col("zone").fill_null("+00"))

    def seconds(month_first: pl.Expr) -> Array:
        orders = ((a, b, c), (year, a, b), (year, b, a))
        ymd, mdy, dmy = (pl.concat_str(y, m.str.head(3), d, clock, separator=" ") for y, m, d in orders)
        date = pl.when(a.str.contains(r"\d{4}")).then(ymd).when(month_first).then(mdy).otherwise(dmy)
        formats = (f"%Y {month} %d %H:%M:%S%.f %#z" for month in ("%m", "%b"))
        parsed = pl.coalesce(pl.first().str.to_datetime(form, time_unit="us", strict=False) for form in formats)
        since_1970_s: Array = fields.select(date).select(parsed.dt.epoch("us")).to_series().to_numpy() / 1e6
        since_1970_s += DAY_S * fields["hour"].eq_missing(24).to_numpy()
        duration_s: Array = since_1970_s - _EXCEL_ZERO_S
        duration_s += DAY_S * (duration_s >= 60 * DAY_S)  # Excel counts a 29 February 1900
        return np.where(abs(duration_s) <= _MAX_EXCEL_DURATION_S, duration_s, since_1970_s)

    named_month = a.str.contains("[a-z]")
    either_order = b.str.contains(r"\d") & (pl.col("mark") != ".")  # nobody puts the month first with dots
    return Dates(seconds(named_month), seconds(named_month | either_order))


def date_seconds(dates: Dates, context: ReadContext) -> Array:
    """The dates in seconds. If the order of day and month is open, it is the one that gives the shorter test."""
    readings = dates.candidates(context.options.day_first)
    # Read the wrong way round, the step from one day to the next lasts a month.
    lengths_s = [np.nansum(np.abs(np.diff(reading))) for reading in readings]
    if lengths_s[0] != lengths_s[-1]:
        cause = "dates were read {first} first, which gives the shorter test; {@read.day_first} overrules that"
        context.note(Message("date-order", cause, first="day" if lengths_s[0] < lengths_s[1] else "month"))
    return np.ascontiguousarray(readings[int(np.argmin(lengths_s))])


def parse_times(text: pl.Series) -> Dates:
    """A column of durations or of dates, whichever it holds."""
    sample = text.drop_nulls().head(_SAMPLE_ROWS)
    if 2 * np.isfinite(durations_s(sample)).sum() > sample.len():
        seconds = durations_s(text)
        return Dates(seconds, seconds)
    return parse_dates(text)


def stamps_s(numbers: Array) -> Array:
    """Seconds since 1970, from Unix seconds, milliseconds or microseconds, or a spreadsheet's days."""
    finite = numbers[np.isfinite(numbers)]
    size = float(finite[0]) if len(finite) else 0.0
    if (
        SPREADSHEET_DAYS[0] < size < SPREADSHEET_DAYS[1]
        and np.ptp(finite) < _MAX_LOG_DAYS
        and (np.diff(finite) < 1).all()
    ):
        return np.round((numbers - _UNIX_EPOCH_DAY) * DAY_S, 3)
    return numbers / next((scale for scale in (1e9, 1e6, 1e3) if size > _MIN_UNIX_S * scale), 1.0)
