"""What was noted when the cells arrived: damage, insulation, dated voltages, and the user's own columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.readers import clocks, read_cell_tables
from cellsift.readers.glossary import VOLTS
from cellsift.readers.headers import name_key, splits
from cellsift.readers.numbers import decimal_mark, tidy, to_floats
from cellsift.records import Array, nullable
from cellsift.settings import ReadOptions
from cellsift.wording import quoted, some

_YES = ("yes", "y", "true", "1", "1.0", "x", "damaged", "ja", "j", "oui", "si", "sí", "wahr", "是", "有")
_NO = ("no", "n", "false", "0", "0.0", "ok", "good", "intact", "undamaged", "nein", "non", "falsch", "否", "无")
_VOLTAGE = re.compile(r"ocv|volt|spannung|电压|^[uv]\d")
_DATE = re.compile(r"date|datum|time|when|measuredon|measuredat|日期|时间")
_DATE_IN_HEADER = re.compile(r"(\d{4})[-_/.]?(\d\d)[-_/.]?(\d\d)|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")
_SHORTEST_WAIT_S = 0.5 * clocks.DAY_S


@dataclass(frozen=True, eq=False)
class Intake:
    """A row for each cell. `carried` is what goes into the results as the user wrote it."""

    facts: (
        pl.DataFrame
    )  # cell_id, nominal_ah, chemistry, physical_cell, damaged, insulation_megaohm, loss_mv_per_day, first_rest_v
    carried: pl.DataFrame
    warnings: tuple[str, ...]


def read_intake(paths: Sequence[Path], options: ReadOptions) -> Intake:
    """Several files are read as one table."""
    tables = []
    try:
        for path in paths:
            tables += read_cell_tables(path, options)
        path = paths[0]
        rows = pl.concat([table.whole() for table in tables], how="diagonal")
        lines = np.concatenate([table.lines for table in tables])
        warnings = [text for table in tables for text in table.reading.warnings]
        readings = _dated_voltages(rows, lines, options, warnings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    absent = {
        "nominal_ah": pl.Float64,
        "chemistry": pl.String,
        "physical_cell": pl.String,
        "damaged": pl.String,
        "insulation_megaohm": pl.Float64,
        "ocv_v": pl.Float64,
    }
    full = rows.with_columns(
        pl.lit(None, kind).alias(name) for name, kind in absent.items() if name not in rows.columns
    )
    facts = (
        full.with_columns(damaged(full["damaged"], warnings))
        .group_by("cell_id")
        .agg(
            *(pl.col(name).drop_nulls().first() for name in ("nominal_ah", "chemistry", "physical_cell")),
            pl.col("damaged").max(),
            pl.col("insulation_megaohm").min(),
            first_rest_v=pl.col("ocv_v").min(),
        )
    )
    facts = facts.join(readings, "cell_id", "left").with_columns(
        first_rest_v=pl.min_horizontal("first_rest_v", "lowest_v")
    )
    if (wrong := facts.filter(pl.col("nominal_ah") <= 0)).height:
        raise InputError(
            f"{path}: the nominal capacity of {some(wrong['cell_id'].sort())} is not positive. Correct it."
        )
    carried = rows.drop("nominal_ah", "chemistry", "physical_cell", strict=False)
    if carried["cell_id"].n_unique() < carried.height:  # several rows of one cell: nothing is dropped
        every = pl.all().drop_nulls().unique(maintain_order=True).cast(pl.String).str.join("|").replace("", None)
        carried = carried.group_by("cell_id").agg(every)
    return Intake(facts.drop("lowest_v"), carried, tuple(f"{path.name}: {text}." for text in warnings))


def damaged(text: pl.Series, warnings: list[str]) -> pl.Series:
    """Anything but a clear no counts as damage: people write `swollen` and `dent` there."""
    raw = text.str.to_lowercase().str.strip_chars(" .")
    words = raw.set(tidy(raw).is_null() & raw.is_not_null(), "no")
    if (odd := words.filter(~words.is_in([*_YES, *_NO])).unique().sort()).len():
        warnings.append(
            f"{some(map(quoted, odd))} under 'damaged' counted as damage; write no, or nothing, for a sound cell"
        )
    return (~words.is_in(_NO)).alias("damaged")


def _dated_voltages(rows: pl.DataFrame, lines: np.ndarray, options: ReadOptions, warnings: list[str]) -> pl.DataFrame:
    """Each cell's loss from its first to its last dated voltage, and its lowest voltage.

    The date is in the voltage's header, or in a column of its own: one date for each voltage, in the same order.
    """
    names = [name for name in rows.columns if name != "cell_id"]
    dates = [n for n in names if _DATE.search(name_key(n)) and rows.schema[n] == pl.String]
    voltages = [
        n
        for n in names
        if _VOLTAGE.search(name_key(n))
        and n not in dates
        and not re.search("nom|rated|cut|max|min|corrected", name_key(n))
    ]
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
    if not voltages or len(texts) != len(voltages):
        if len(voltages) > 1:
            warnings.append(
                f"{some(map(quoted, voltages))} have no date each, so self-discharge was not checked; add date_1 "
                "and date_2"
            )
        return pl.DataFrame(schema={"cell_id": pl.String, "loss_mv_per_day": pl.Float64, "lowest_v": pl.Float64})
    long = pl.DataFrame(
        {
            "cell_id": pl.concat([rows["cell_id"]] * len(voltages)),
            "v": nullable("v", _volts(rows, voltages, lines, options)),
        }
    )
    text = pl.concat([own.alias("date") for own in texts])
    losses = [
        _losses(long.with_columns(nullable("s", seconds)))
        for seconds in _seconds(text, np.tile(lines, len(texts)), options)
    ]
    if len(losses) > 1 and not losses[0].equals(losses[1]):
        raise InputError(
            f"a date such as {quoted(text.drop_nulls()[0])} may have the day or the month first, and self-discharge "
            "depends on it. "
            "Write the dates as 2026-03-31, or set day_first = true or false under [read] with --config."
        )
    return losses[0]


def _number_in(name: str) -> int:
    return int(re.findall(r"\d+", name)[0])


def _first_or_second(name: str) -> bool:
    """Only `ocv` and `date` beside `ocv_2` and `date_2` need sorting; otherwise the file's order stands."""
    return bool(re.search(r"\d", name))


def _volts(rows: pl.DataFrame, names: Sequence[str], lines: np.ndarray, options: ReadOptions) -> Array:
    columns = []
    mark = decimal_mark(rows[name] for name in names if rows.schema[name] == pl.String)
    for name in names:
        values = rows[name]
        if values.dtype == pl.String:
            factor = next((VOLTS[unit] for _, unit in splits(name) if unit in VOLTS), 1.0)
            values, _ = to_floats(rows[name], name, decimal=options.decimal, fallback=mark, units=VOLTS, factor=factor)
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
            f"line {lines[faulty[0]]:,} has {quoted(text[int(faulty[0])])}, {what}. Correct it, or leave the "
            "field empty."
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
            lowest_v=pl.col("v").min(),
        )
        .sort("cell_id")
    )
