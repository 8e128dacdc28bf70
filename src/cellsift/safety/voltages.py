"""Self-discharge and the lowest rest voltage, from a table's voltages and their dates."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, nullable
from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.tables import clocks
from cellsift.io.tables.headers import name_key, splits
from cellsift.io.tables.numbers import decimal_mark, tidy, to_floats
from cellsift.io.tables.vocabularies import VOLTS

_VOLTAGE = re.compile(r"ocv|volt|spannung|电压|^[uv]\d")
_NO_REST_VOLTAGE = re.compile(
    r"nom|rated|cut|max|min|corrected|drop|diff|delta|loss|fall|chang|rise|dev|load|ok$|check"
)
_DATE = re.compile(r"date|datum|time|when|measuredon|measuredat|日期|时间")
_DATE_IN_HEADER = re.compile(r"(\d{4})[-_/.]?(\d\d)[-_/.]?(\d\d)|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")
_SHORTEST_WAIT_S = 0.5 * clocks.DAY_S


def voltage_columns(rows: pl.DataFrame) -> list[str]:
    keys = {name: name_key(name) for name in rows.columns if name != "cell_id" and name not in _date_columns(rows)}
    return [name for name, key in keys.items() if _VOLTAGE.search(key) and not _NO_REST_VOLTAGE.search(key)]


def _date_columns(rows: pl.DataFrame) -> list[str]:
    return [name for name, kind in rows.schema.items() if _DATE.search(name_key(name)) and kind == pl.String]


def rest_voltages(rows: pl.DataFrame, lines: np.ndarray, options: ReadOptions, warnings: list[str]) -> pl.DataFrame:
    """Each cell's loss from its first to its last dated voltage, and its lowest voltage, dated or not.

    The date is in the voltage's header, or in a column of its own: one date for each voltage, in the same order.
    """
    dates, voltages = _date_columns(rows), voltage_columns(rows)
    in_header = [name for name in voltages if _DATE_IN_HEADER.search(name)]
    if len(in_header) > 1:
        voltages = in_header
        stamps = [_DATE_IN_HEADER.search(name) for name in voltages]
        texts = [pl.Series(["-".join(m.groups()) if m[1] else m[0]] * rows.height) for m in stamps if m]
    else:
        if len(dates) > len(voltages):  # a date of manufacture, say, beside those of the readings
            dates = [n for n in dates if _VOLTAGE.search(name_key(n)) or re.search(r"\d", n)] or [
                n for n in dates if name_key(n) == "date"
            ]
        by_number = all(re.search(r"\d", name) for name in (*voltages, *dates))
        voltages, dates = (sorted(own, key=_number_in if by_number else _first_or_second) for own in (voltages, dates))
        texts = [rows[name] for name in dates]
    dated = bool(voltages) and len(texts) == len(voltages)
    long = pl.DataFrame([
        pl.concat([rows["cell_id"].clear(), *[rows["cell_id"]] * len(voltages)]),
        nullable("v", _volts(rows, voltages, lines, options, strict=dated)),
    ])  # fmt: skip
    if not dated:
        if len(voltages) > 1:
            warnings.append(
                f"{some(map(quoted, voltages))} have no date each, so self-discharge was not checked; "
                "add date_1 and date_2"
            )
        return _losses(long.with_columns(s=pl.lit(None, pl.Float64))).drop("unchecked")
    text = pl.concat([own.alias("date") for own in texts])
    losses = [
        _losses(long.with_columns(nullable("s", seconds)))
        for seconds in _seconds(text, np.tile(lines, len(texts)), options)
    ]
    if len(losses) > 1 and not losses[0].equals(losses[1]):
        raise InputError(
            f"a date such as {quoted(text.drop_nulls()[0])} may have the day or the month first, and self-discharge "
            "depends on it. Write the dates as 2026-03-31, or set day_first = true or false under [read] with --config."
        )
    if (unchecked := losses[0].filter("unchecked")).height:
        warnings.append(
            f"the voltages of {some(unchecked['cell_id'])} lack two dates half a day apart, "
            "so their self-discharge was not checked"
        )
    return losses[0].drop("unchecked")


def _number_in(name: str) -> int:
    return int(re.findall(r"\d+", name)[0])


def _first_or_second(name: str) -> bool:
    """Only `ocv` and `date` beside `ocv_2` and `date_2` need sorting; otherwise the file's order stands."""
    return bool(re.search(r"\d", name))


def _volts(rows: pl.DataFrame, names: Sequence[str], lines: np.ndarray, options: ReadOptions, *, strict: bool) -> Array:
    """Unless `strict`, a column may be no reading at all, and its words count as nothing."""
    columns = [np.empty(0)]
    mark = decimal_mark(rows[name] for name in names if rows.schema[name] == pl.String)
    for name in names:
        values = rows[name]
        if values.dtype == pl.String:
            factor = next((VOLTS[unit] for _, unit in splits(name) if unit in VOLTS), 1.0)
            values, _ = to_floats(rows[name], name, decimal=options.decimal, fallback=mark, units=VOLTS, factor=factor)
            if strict:
                _refuse(values.is_null().to_numpy(), rows[name], lines, f"under {quoted(name)}, which is no voltage")
        columns.append(np.asarray(values.to_numpy(), dtype=np.float64))
    volts = np.concatenate(columns)
    return np.where(volts > 100, volts / 1000, volts)


def _seconds(text: pl.Series, lines: np.ndarray, options: ReadOptions) -> list[Array]:
    serial = np.asarray(text.cast(pl.Float64, strict=False).to_numpy())  # a spreadsheet's day number
    days_s = np.where((serial > 30_000) & (serial < 80_000), (serial - 25569) * clocks.DAY_S, np.nan)
    readings = [
        np.where(np.isnan(seconds), days_s, seconds)
        for seconds in clocks.parse_dates(text).candidates(options.day_first)
    ]
    _refuse(np.isnan(readings[0]), text, lines, "which is no date")
    return readings


def _refuse(unread: np.ndarray, text: pl.Series, lines: np.ndarray, what: str) -> None:
    if len(faulty := np.flatnonzero(unread & tidy(text).is_not_null().to_numpy())):
        raise InputError(
            f"line {lines[faulty[0]]:,} has {quoted(text[int(faulty[0])])}, {what}. "
            "Correct it, or leave the field empty."
        )


def _losses(long: pl.DataFrame) -> pl.DataFrame:
    dated = pl.col("s").is_not_null()
    wait_s = pl.col("s").max() - pl.col("s").min()
    fall_v = pl.col("v").filter(dated).first() - pl.col("v").filter(dated).last()
    return (
        long.drop_nulls("v")
        .sort("s")
        .group_by("cell_id")
        .agg(
            loss_mv_per_day=pl.when(wait_s >= _SHORTEST_WAIT_S).then(1000 * fall_v / wait_s * clocks.DAY_S),
            first_rest_v=pl.col("v").min(),
            unchecked=(pl.len() > 1) & (wait_s.fill_null(0) < _SHORTEST_WAIT_S),
        )
        .sort("cell_id")
    )
