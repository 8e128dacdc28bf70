"""A cell that got too hot. Values are in °C. Words such as "heater" are found with the other notes, in damage.py."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.cells.observations import Quantity
from cellsift.cells.questions import Doubt
from cellsift.cells.types import TYPE
from cellsift.core.arrays import Array, Mask, runs_of
from cellsift.core.flags import Flag
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.core.settings import Safety
from cellsift.io.tables.logs.temperatures import ROOM, ROOM_RANGE_K, to_celsius
from cellsift.safety.evidence import Check, Evidence, Log, LogReadings, asked, asked_of_readings, number, odd_log
from cellsift.signals.steps import steps_of

_USUAL_LIMIT_C = Safety().overheated_c  # a log is reduced before the limit is known
_COLDEST_ROOM_F = 50  # our own choice: 10 °C. A column whose median is lower is not in Fahrenheit
_JUMP_K, _JUMP_S = 80.0, 300.0  # our own choice: a sensor that loses its sign jumps by 100 K or more, and so may a fire
_LEAP_K, _LEAP_K_PER_S = 30.0, 1.0  # our own choice: a cell's heat capacity allows no such change, short of a fire
_FROST_C, _CHARGED_S = -5.0, 600.0  # our own choice: data sheets forbid a charge below 0 °C, which plates lithium
_CHARGED_UP_TO_C = 45.0  # as most data sheets allow
_HOTTER_K, _WARM_C = 15.0, 40.0  # our own choice: above like cells. A place on the bench explains less


def _from_log(log: Log) -> Iterator[LogReadings]:
    """The highest temperature that two readings in a row reach. In a string it counts for every cell."""
    if isinstance(log, StepTable):
        return

    def reading(held_c: float, doubt: Doubt | None = None, column: str | None = None) -> LogReadings:
        code, is_hot = doubt.value if doubt else None, held_c > _USUAL_LIMIT_C
        return LogReadings(Quantity.TEMPERATURE, held_c, code=code, column=column, stands_alone=is_hot)

    yield from (reading(held_c, Doubt.UNKNOWN_SENSOR, name) for name, held_c in log.reading.other_temperatures.items())
    for warning in log.reading.warnings:
        if warning.code == "temperature-unit" and warning.facts.get("unit", "°F") == "°F":
            yield LogReadings(Quantity.DOUBT, 0.0, code=Doubt.LOGGED_TEMPERATURE.value, column=warning.facts["column"])
    if log.temperature_c is None or (read := np.isfinite(log.temperature_c)).sum() < 2:
        return
    read_c, header = log.temperature_c[read], log.reading.columns.get("temperature_c", "")
    steps = steps_of(log)
    charges = (steps.direction > 0) & (steps.duration_s > _CHARGED_S)
    spans = zip(steps.first_row[charges], steps.last_row[charges] + 1, strict=True)
    if any((log.temperature_c[first:end] < _FROST_C).mean() > 0.5 for first, end in spans):
        yield odd_log(f"a charge in frost, at {read_c.min():.0f} °C")
    held_c, suspect = np.minimum(read_c[1:], read_c[:-1]), _after_jumps(log.time_s[read], read_c)
    if suspect.any():
        yield reading(float(held_c[suspect].max()), Doubt.TEMPERATURE_JUMP)
    elif isinstance(log, Trace) and _CHARGED_UP_TO_C < held_c.max() <= _USUAL_LIMIT_C and not ROOM.search(header):
        yield from _heater(log.temperature_c, steps)
    yield reading(float(held_c[~suspect].max()), column=header if ROOM.search(header) else None)


def _heater(temperature_c: Array, steps: Steps) -> Iterator[LogReadings]:
    """A heavy discharge warms any cell, but a charge or a rest warms a sound one little."""
    for first, last in zip(*runs_of(np.diff(steps.direction < 0)), strict=True):
        own_c = temperature_c[steps.first_row[first] : steps.last_row[last] + 1]
        hot = (own_c > _CHARGED_UP_TO_C) & (own_c - np.fmin.accumulate(own_c) > _HOTTER_K)
        if steps.direction[first] >= 0 and hot.sum() > 1:
            yield odd_log(f"a cell that warms to over {_CHARGED_UP_TO_C:g} °C while it charges or rests")
            return


def _after_jumps(time_s: Array, read_c: Array) -> Mask:
    """The pairs of readings that a jump has lifted above the rest. A stretch that warms up by itself is no such."""
    changes_k, intervals_s = np.diff(read_c), np.diff(time_s)
    jumps = np.abs(changes_k) > np.maximum(_LEAP_K, _LEAP_K_PER_S * intervals_s)
    jumps |= (np.abs(changes_k) > _JUMP_K) & (intervals_s <= _JUMP_S)
    if not jumps.any():
        return jumps
    lifted_k, (first, last) = np.append(0, np.cumsum(changes_k * jumps)), runs_of(jumps)
    warms_up = np.repeat(np.maximum.reduceat(read_c, first) - read_c[first] > _LEAP_K, last - first + 1)
    lifted: Mask = (lifted_k - lifted_k.min() > _LEAP_K) & ~warms_up
    return lifted[1:] & lifted[:-1]


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """A number without a unit is taken for °C. If that would fail the cell, and another unit would not, it asks."""
    value, limit_c, answer = pl.col("value"), evidence.limits.overheated_c, pl.col("answer")
    stated = evidence.of(Quantity.TEMPERATURE)
    hot, amount = stated.filter(value > limit_c), number(value) + " °C"
    yield asked(hot.filter(code=Doubt.UNKNOWN_SENSOR.value), Doubt.UNKNOWN_SENSOR, pl.col("column"), text=amount)
    jumped = hot.filter(code=Doubt.TEMPERATURE_JUMP.value)
    yield asked(jumped, Doubt.TEMPERATURE_JUMP, pl.concat_str("file", "text", ignore_nulls=True), text=amount)
    bare = evidence.with_answer(asked(evidence.of(Quantity.BARE_TEMPERATURE), Doubt.TEMPERATURE_UNIT, pl.col("column")))
    passes_otherwise = (to_celsius(value, "f") <= limit_c) | value.is_between(*ROOM_RANGE_K)
    in_doubt = (value > limit_c) & passes_otherwise & (value.median().over("column") >= _COLDEST_ROOM_F)
    bare = bare.with_columns(in_doubt=in_doubt & ~answer.is_in(Doubt.TEMPERATURE_UNIT.choices).fill_null(False))
    yield bare.filter("in_doubt").drop("answer", "answered_by")
    in_f = pl.when(answer == "fahrenheit").then(to_celsius(value, "f"))
    celsius = in_f.when(answer == "kelvin").then(to_celsius(value, "k")).otherwise(value)
    known = bare.filter(~pl.col("in_doubt")).drop("question_id", "doubt", "flag")
    # The room can overheat a cell, but says nothing of the cell's own heat.
    could_fail = (value > limit_c) | ~pl.col("column").str.contains(ROOM.pattern).fill_null(False)
    for rows in (stated.filter(pl.col("code").is_null()), known.with_columns(value=celsius)):
        yield rows.with_columns(failed=pl.when(could_fail).then(value > limit_c))
        if rows.filter(is_warm := value.is_between(_WARM_C, limit_c)).height:
            usual_c = value.quantile(0.75, "lower").over("column", "first_source", *TYPE)
            hotter = evidence.typed(rows).filter(is_warm, value - usual_c > _HOTTER_K)
            yield asked_of_readings(hotter, Doubt.HOTTER, amount, pl.col("file"))


CHECK = Check(Flag.OVERHEATED, "°C", (Quantity.TEMPERATURE, Quantity.BARE_TEMPERATURE), _judge, _from_log)
