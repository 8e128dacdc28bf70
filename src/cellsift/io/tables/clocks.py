"""Durations and dates as seconds."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.io.tables.numbers import tidy

_DURATION = r"(?i)^(?:(\d+)\s*(?:days?,?|d|[-.])\s*)?(\d+):(\d{1,2})(?::(\d{1,2}))?(?:[.,](\d+)|:(\d{3}))?\s*([ap]m)?$"
_TIME_OF_DAY = (
    r"(?:[ T_,]+(\d{1,2}):(\d{2})(?::(\d{2}(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:z|utc|([-+])(\d{2}):?(\d{2})?)?)?$"
)
_DATE = r"(?i)^(\d{1,4}|[a-z]{3,9})([-/. 年])\s*(\d{1,2}|[a-z]{3,9})[-/., 月]+(\d{1,4})日?" + _TIME_OF_DAY
_MONTHS = {name: i for i, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
DAY_S = 86400.0
_EXCEL_ZERO_S = -25568 * DAY_S  # a duration in a workbook arrives as a date, counted from the last day of 1899


def looks_like_time(text: str) -> bool:
    """Whether a field is a duration or a date, and not a plain number."""
    core = text.strip().lstrip("-")
    return ":" in core or "/" in core or core.count("-") > 1 or core.count(".") > 1 or "年" in core


def _number(parts: pl.Series, group: int) -> Array:
    values = parts.struct.field(str(group)).str.replace(",", ".").cast(pl.Float64, strict=False)
    return np.asarray(values.to_numpy(), dtype=np.float64)


def _hours(hours: Array, half: pl.Series) -> Array:
    afternoon = (half.str.to_lowercase() == "pm").fill_null(False).to_numpy()
    return np.where(half.is_null().to_numpy(), hours, hours % 12 + 12 * afternoon)


def durations_s(text: pl.Series) -> Array:
    """`144:02:18`, `3d 18:47:23.42`, `12:30.5` (minutes and seconds), `3:56:11 PM`; NaN for anything else."""
    parts = tidy(text).str.extract_groups(_DURATION)
    days, first, second, third = (_number(parts, group) for group in (1, 2, 3, 4))
    digits = parts.struct.field("5").fill_null(parts.struct.field("6"))
    fraction = ("0." + digits).cast(pl.Float64).fill_null(0).to_numpy()
    half = parts.struct.field("7")
    short = np.isnan(third) & half.is_null().to_numpy()
    long_s = _hours(first, half) * 3600 + second * 60 + np.nan_to_num(third)
    return np.asarray(np.nan_to_num(days) * DAY_S + np.where(short, first * 60 + second, long_s) + fraction)


@dataclass(frozen=True, eq=False)
class Dates:
    """Seconds since 1970 under both orders of day and month; NaN where a field is no date in that order."""

    day_first_s: Array
    month_first_s: Array

    def candidates(self, day_first: bool | None) -> list[Array]:
        """The readings that fit the most fields: one, or two if the order of day and month stays open."""
        if day_first is not None:
            return [self.day_first_s if day_first else self.month_first_s]
        both = [self.day_first_s, self.month_first_s]
        fitting = [int(np.isfinite(reading).sum()) for reading in both]
        if np.array_equal(both[0], both[1], equal_nan=True):
            return both[:1]
        return [reading for reading, number in zip(both, fitting, strict=True) if number == max(fitting)]


def parse_dates(text: pl.Series) -> Dates:
    parts = tidy(text).str.extract_groups(_DATE)
    a, b, c = (_number(parts, group) for group in (1, 3, 4))
    a_name, b_name = (
        parts.struct.field(group).str.to_lowercase().str.slice(0, 3)
        .replace_strict(_MONTHS, default=None, return_dtype=pl.Float64).to_numpy()
        for group in ("1", "3")
    )  # fmt: skip
    b = np.where(np.isnan(b_name), b, b_name)
    a = np.where(np.isnan(a_name), a, a_name)
    year_first = a > 31
    year = np.where(year_first, a, np.where(c < 100, c + 2000, c))
    dotted = (parts.struct.field("2") == ".").fill_null(False).to_numpy()  # nobody puts the month first with dots
    hours = _hours(np.nan_to_num(_number(parts, 5)), parts.struct.field("8"))
    of_day_s = hours * 3600 + np.nan_to_num(_number(parts, 6)) * 60 + np.nan_to_num(_number(parts, 7))
    west = (parts.struct.field("9") == "-").fill_null(False).to_numpy()
    zone_s = (np.nan_to_num(_number(parts, 10)) * 3600 + np.nan_to_num(_number(parts, 11)) * 60) * np.where(west, -1, 1)

    def reading(day_first: bool) -> Array:
        first_is_day = np.isnan(a_name) & (day_first | np.isfinite(b_name) | dotted)
        month = np.where(year_first | first_is_day, b, a)
        day = np.where(year_first, c, np.where(first_is_day, a, b))
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & np.isfinite(year)
        months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(np.float64) + day - 1
        seconds = np.where(valid, days * DAY_S + of_day_s - zone_s, np.nan)
        return np.where(year < 1902, seconds - _EXCEL_ZERO_S + DAY_S * (seconds >= _EXCEL_ZERO_S + 60 * DAY_S), seconds)

    return Dates(reading(True), reading(False))


def parse_times(text: pl.Series) -> Dates:
    """A column of durations or of dates, whichever it holds."""
    sample = text.drop_nulls().head(50)
    if 2 * np.isfinite(durations_s(sample)).sum() > sample.len():
        seconds = durations_s(text)
        return Dates(seconds, seconds)
    return parse_dates(text)


def stamps_s(numbers: Array) -> Array:
    """A clock written as a number: Unix seconds, milliseconds or microseconds, or a spreadsheet's days."""
    finite = numbers[np.isfinite(numbers)]
    size = float(finite[0]) if len(finite) else 0.0
    if 30_000 < size < 80_000 and np.ptp(finite) < 1000 and (np.diff(finite) < 1).all():
        return np.round((numbers - 25569) * DAY_S, 3)
    return numbers / next((scale for scale in (1e9, 1e6, 1e3) if size > 2e8 * scale), 1.0)
