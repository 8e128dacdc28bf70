"""Temperatures in °C: which columns of a log are sensors on its cells, and on which scale they read.

The thresholds are our own choice.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import TypeVar

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.messages import Message
from cellsift.io.context import ReadContext
from cellsift.io.tables.data_rows import holds_words
from cellsift.io.tables.headers import name_key, normalised, unit_key
from cellsift.io.tables.structure import Column, TableStructure

_Values = TypeVar("_Values", Array, pl.Expr)

ROOM_RANGE_F = (60.0, 115.0)  # 16 to 46 °C; no test begins hotter than the upper number, in °C or in °F
ROOM_RANGE_K = (253.0, 333.0)  # -20 to 60 °C
_MAX_ROOM_TENTHS_C = 900  # no test begins at 90 °C
_ZERO_C_IN_K = 273.15
READING_RANGE_C = (-39.0, 200.0)  # a BMS writes -40 or 255 for a sensor that is not there
_BYTE_PLACEHOLDERS, _WORD_PLACEHOLDERS = (127, 128, 255), (999, 9999, 32767, 65535)  # or one of these
_MAX_BYTE, _MAX_STRAY_VALUES = 255, 5  # more different values than these beyond a byte are readings
_SENSOR = re.compile(r"temp|ntc|^(t\d+|t(cell|batt?)\d*|(cell|batt?)t)(c|f|degc|degf)?$|温度")
ROOM = re.compile(r"(?i)ambient|outside|outdoor|room|cabin|chamber|env|umgebung|环境")
# These parts run hot by themselves. A sensor that is only named for a place may touch a cell, or be the tester's own.
_OTHER_PART = re.compile(
    r"(?<!ther)mos(?!t)|(?<!sa)fet|tube|chip|cpu|shunt|bypass|(?<!glo)bal|motor|stator|inverter|charger|sink"
)
_MAY_BE_ELSEWHERE = re.compile(r"^(load|int)|internal|board|pcb|coolant")
_MAY_BE_SETTING = re.compile(
    r"heat|over|under|limit|set|protect|alarm|warn|flag|count|num|diff|delta|attempt|cutoff|target|threshold"
)
_MAY_BE_SENSOR = re.compile(
    r"(?i)therm|probe|sensor|pt ?100|°|℃|deg|[(\[/_ ][cf][)\]]?$|^t[\W_]|^tc\W?\d*$|^(?-i:T)$|темп"
    r"|^t(max|min|avg|mean|surf|case|can|core|pos|neg|mod|pack)"
)
# C or degrees are their unit too; and T may be a time.
_OTHER_QUANTITY = re.compile(r"(?i)rate|charge|coulomb|phase|\bq\b|[(\[/ ](m?s|min|h)[)\]]?$")
_UNIT = re.compile(r"(?:(0[.,]0?1)\W*(?:deg)?|[\W_]|deg|\d)([cfk])\W*$")
_UNITS = {f"{step}{scale}": float(step or 1) for step in ("", "0.1", "0.01") for scale in "cfk"}
_OTHER, _UNNAMED = "other", "unnamed"
_NAMES_A_QUANTITY = re.compile(
    r"(?i)so[ch]|dod|perc|power|watt|energy|capac|volt|curr|resist|imped|humid|press|speed|rpm|time|index|count|cyc|#$"
    r"|pwm|duty|fuel|level|loop|^(p|ir|var|rec|line|fan|lat|long?|data.?(set|point))[\W\d]*$|(\b|_)(id|n[or])\W*$"
    r"|step|%|[(\[/_ ] ?([mk]?([vw]|[aw]h|ohms?|Ω)|m?a(?=[)\]])|ma|pct|m?s|sec|min|h)[)\] ]*$"
)
_START_RANGE_C = (5.0, 45.0)  # from a cold workshop to a cell that is still warm from its charge
_COLDEST_COOLED_C, _HOTTEST_START_C = 15.0, 100.0  # a hot cell cools to the room, and a percentage falls further
_JITTER_K = 2.0  # of a steady sensor
_MAX_RISE_SHARE = 0.5  # of its range, from one row to the next: a power leaps with the current, and heat does not
_STATE_UNIT = "To settle it, end the header with its unit, such as (°C), (°F) or (K)"
_STATE_STEP = "To settle it, end the header with its unit, such as (0.1°C), (0.01°C) or (K)"


def to_celsius(values: _Values, scale: str) -> _Values:
    """The temperatures in °C. `scale` is `f` for Fahrenheit or `k` for kelvin; any other is Celsius."""
    return (values - 32) / 1.8 if scale == "f" else values - _ZERO_C_IN_K if scale == "k" else values


def scale_guessed(header: str, unit: str, remedy: str = _STATE_UNIT) -> Message:
    cause = "{column:quoted} has no unit, and was read as {unit}"
    return Message("temperature-unit", cause, remedy, column=header, unit=unit)


def sensor_columns(table: TableStructure, taken: Mapping[str, Column]) -> dict[str, Column]:
    """The column for `temperature_c`, and a `sensor N` for each further one.

    An `other N` may be one by its header. An `unnamed N` may hold numbers, and only they can tell.
    """
    found = table.columns_for("temperature_c")
    if (main := found.get("temperature_c")) and not main.unit and (stated := _sensor(table, main.position)).unit:
        found["temperature_c"] = stated
    rivals = [column.position for column in table.alternatives.get("temperature_c", ())]
    for i in {*table.unused_positions, *rivals} - {column.position for column in taken.values()}:
        kind = _kind_of(table.headers[i], table.unit_row.get(i, ""))
        if kind and (kind != _UNNAMED or not holds_words(table, i)):
            found[f"{kind} {i}"] = _sensor(table, i)
    return found


@lru_cache(maxsize=1024)  # the files of a lot have the same headers
def _kind_of(header: str, unit: str) -> str | None:
    if _OTHER_PART.search(key := name_key(header)):
        return None
    written = f"{header} {unit}".strip()
    if not _MAY_BE_SETTING.search(key):
        if _SENSOR.search(key):
            return _OTHER if _MAY_BE_ELSEWHERE.search(key) else "sensor"
        if _MAY_BE_SENSOR.search(written) and not (_OTHER_QUANTITY.search(header) or ROOM.search(key)):
            return _OTHER
    return None if _NAMES_A_QUANTITY.search(written) else _UNNAMED


def _sensor(table: TableStructure, position: int) -> Column:
    unit = _UNIT.search(normalised(f"{table.headers[position]} {table.unit_row.get(position, '')}").lower())
    return Column(position, table.headers[position], _UNITS, unit and unit_key((unit[1] or "") + unit[2]))


def temperatures_in(
    numbers: Mapping[str, Array], sensors: Mapping[str, Column], context: ReadContext, *, is_string: bool
) -> tuple[Array | None, str, dict[str, float]]:
    """The hottest sensor in each row, the sensors' headers, and the highest reading of each other column [°C].

    The room's sensors serve only where none on a cell works. A missing one may read zero.
    """
    working, others_c = {}, {}
    for role, column in sensors.items():
        values, is_other = numbers[role], role.startswith((_OTHER, _UNNAMED))
        if role.startswith(_UNNAMED):
            celsius = _if_like_a_sensor(values, column.header, numbers.get("current_a"))
        elif column.unit or is_other:
            celsius = to_celsius(values, (column.unit or "c")[-1])
        else:
            celsius = _from_unstated_scale(values, column.header, is_string, context)
        if not values[read := (celsius > READING_RANGE_C[0]) & (celsius < READING_RANGE_C[1])].any():
            continue
        if not is_other:
            working[str(column)] = np.where(read, celsius, np.nan)
        elif 2 * read.sum() > np.isfinite(celsius).sum():
            others_c[column.header.strip() or f"column {column.position + 1}"] = float(celsius[read].max())
    working = {name: celsius for name, celsius in working.items() if not ROOM.search(name)} or working
    hottest_c = np.asarray(np.fmax.reduce(list(working.values()))) if working else None
    return hottest_c, ", ".join(working), others_c


def _if_like_a_sensor(values: Array, header: str, current_a: Array | None) -> Array:
    """The values in °C if they rise without a leap, from a room's temperature on some scale or from heat. Else NaN."""
    read, nothing = values[values > 0], np.full(len(values), np.nan)
    if len(rises := np.diff(held := np.minimum(read[1:], read[:-1]))) < 2:  # without single spikes
        return nothing
    is_count, is_setting = (rises == 1).all(), not rises.any() and _MAY_BE_SETTING.search(name_key(header))
    if is_count or is_setting or rises.max() > max(_JITTER_K, _MAX_RISE_SHARE * np.ptp(held)):
        return nothing
    steady = nothing.copy()
    steady[np.flatnonzero(values > 0)[1:]] = held
    is_load = current_a is not None and (values == 0).any() and np.array_equal(values == 0, current_a == 0)
    is_other = is_load or held.min() < _COLDEST_COOLED_C or read.max() == 100  # a power, or a percentage
    if _START_RANGE_C[1] < held[0] < _HOTTEST_START_C and held.max() < READING_RANGE_C[1] and not is_other:
        return steady
    scales = (scale for scale in "cfk" if _START_RANGE_C[0] <= to_celsius(held[:1], scale)[0] <= _START_RANGE_C[1])
    return next((to_celsius(steady, scale) for scale in scales), nothing)


def _from_unstated_scale(values: Array, header: str, is_string: bool, context: ReadContext) -> Array:
    """A column without a unit in °C, on the scale that makes its lowest reading a room's temperature."""
    read = values[values > 0]
    if not len(read := read[~np.isin(read, _BYTE_PLACEHOLDERS + _WORD_PLACEHOLDERS)]):
        return np.where(values > 0, np.nan, values)
    if (lowest := read.min()) < ROOM_RANGE_F[1] and len(np.unique(read[read > _MAX_BYTE])) <= _MAX_STRAY_VALUES:
        if lowest <= ROOM_RANGE_F[0]:
            return values
        # A single cell may really be this hot throughout its log, and must not pass on a guess.
        context.add(scale_guessed(header, "°F" if is_string else "°C"))
        return to_celsius(values, "f") if is_string else values
    if ROOM_RANGE_K[0] < lowest < ROOM_RANGE_K[1] and (read % 1).any():
        unit, celsius = "kelvin", to_celsius(values, "k")
    elif ROOM_RANGE_K[0] < lowest / 10 < ROOM_RANGE_K[1]:
        unit, celsius = "tenths of a kelvin", to_celsius(values / 10, "k")
    elif lowest < _MAX_ROOM_TENTHS_C:
        unit, celsius = "tenths of a °C", np.where(values == 0, np.nan, values / 10)
    else:
        cause = "{column:quoted} has no unit and is too high for degrees, so it was not checked for heat"
        context.warn("temperature-unit", cause, _STATE_STEP, column=header)
        return np.full(len(values), np.nan)
    context.add(scale_guessed(header, unit, _STATE_STEP))
    return np.where(np.isin(values, _WORD_PLACEHOLDERS), np.nan, celsius)
