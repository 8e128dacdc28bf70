"""Over-discharge: below the chemistry's lowest cut-off at rest, or far below it under load. Values are in V."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.cells.observations import AT_REST, RECOVERED, Quantity
from cellsift.cells.questions import Doubt
from cellsift.cells.types import SERIES, TYPE
from cellsift.core.arrays import Array, Mask, thinned
from cellsift.core.chemistry import UNKNOWN, by_chemistry
from cellsift.core.flags import Flag
from cellsift.core.records import DAY_S, StepTable, StringLog, Trace, median_cell_v
from cellsift.safety.evidence import Check, Evidence, Log, LogReadings, asked_of_readings, number
from cellsift.signals.ordinary_use import MIN_DAYS
from cellsift.signals.steps import steps_of
from cellsift.signals.voltages import MIN_HELD_ROWS, UNPLUGGED_V, held_voltages_v

UNDER_LOAD_V = 0.55  # our own choice: tests and cold cells go half a volt below the cut-off, and recover
_RECOVERED_S = 300.0  # our own choice: after so long a rest, a cell has left its voltage under load
# Shares of a string's usual cell voltage; our own choices.
_COLLAPSED = 0.45  # about 1.5 V for LFP and 1.7 V for NMC
_FALLING = 0.8  # the reading before must be below this, since one low reading alone may be the sensor's
_STRING_CONNECTED = 0.6  # below this for the median cell, the whole string was unplugged
_HELD_S = 600.0  # a sag under load, or a stray reading, is over sooner
_WIRE_JUMP = 0.25  # from one reading to the next
_MISSING_SHARE = 0.75  # of a cell's voltage; our own choice: a dead cell may keep the rest
_OUTLYING_DEVIATIONS = 6  # median deviations, or four standard ones; our own choice: modules arrive unevenly charged
_SAMPLED_ROWS = 2000  # enough to find the usual voltage


def _from_log(log: Log) -> Iterator[LogReadings]:
    """The lowest voltage at which each cell rested or stayed, and the lowest that a load drove it to."""
    if isinstance(log, StringLog):
        yield from _collapses(log)
        yield from _lowest_held(log)
        if not log.has_current:
            return
    if (steps := steps_of(log)).direction[0] == 0:
        rest_v = (
            np.fmax.reduce(log.voltage_v[: steps.last_row[0] + 1]) if isinstance(log, StringLog) else steps.last_v[:1]
        )
        # A cell too dead for the tester to start on must still reach quarantine.
        is_dead = bool((rest_v < UNKNOWN.over_discharged_v).any())
        yield LogReadings(Quantity.LOWEST_VOLTAGE, rest_v, stands_alone=is_dead)
    if not isinstance(log, StringLog):
        yield from _after_loads(log)


def _after_loads(log: Trace | StepTable) -> Iterator[LogReadings]:
    """The lowest voltage in any discharge, and at the end of any long rest but the first."""
    steps = steps_of(log)
    rested = (steps.direction == 0) & (steps.duration_s >= _RECOVERED_S) & (steps.last_v > UNPLUGGED_V)
    if len(rest_v := steps.last_v[1:][rested[1:]]):
        yield LogReadings(Quantity.LOWEST_VOLTAGE, rest_v.min(keepdims=True), code=RECOVERED)
    loaded_v = steps.last_v[steps.direction < 0]
    if isinstance(log, Trace) and len(loaded_v):
        # Two readings in a row, since a cell that is pulled out of its holder leaves one of zero.
        rows = np.column_stack((steps.first_row, steps.last_row))[steps.direction < 0].tolist()
        pairs_v = (np.maximum(log.voltage_v[first:last], log.voltage_v[first + 1 : last + 1]) for first, last in rows)
        loaded_v = np.append(loaded_v[loaded_v > UNPLUGGED_V], [volts.min() for volts in pairs_v if len(volts)])
    if len(loaded_v := loaded_v[np.isfinite(loaded_v)]):
        is_deep = bool(loaded_v.min() < UNKNOWN.over_discharged_v - UNDER_LOAD_V)
        yield LogReadings(Quantity.LOADED_VOLTAGE, loaded_v.min(keepdims=True), stands_alone=is_deep)


def _lowest_held(log: StringLog) -> Iterator[LogReadings]:
    """The lowest voltage that each cell stayed under for `_HELD_S`, while the string was connected."""
    level_v = median_cell_v(log.voltage_v)
    connected = level_v > _STRING_CONNECTED * np.nanmedian(level_v)
    voltage_v = log.voltage_v[connected]
    if not len(voltage_v) or log.time_s[-1] == log.time_s[0]:
        return
    dropped_out = np.full(len(log.cell_ids), np.nan)
    for cell, cell_v in enumerate(voltage_v.T):
        cell_v[loose := _loose_wire(log.time_s[connected], cell_v / level_v[connected])] = np.nan
        dropped_out[cell] = 0.0 if loose.sum() >= MIN_HELD_ROWS else np.nan
    lowest_v = np.fmin.reduce(held_voltages_v(log.time_s, voltage_v, _HELD_S, np.fmax))
    in_use = not log.has_current or bool(np.ptp(log.time_s) >= MIN_DAYS * DAY_S)
    yield LogReadings(Quantity.LOWEST_VOLTAGE, lowest_v, code=RECOVERED, stands_alone=in_use)
    yield LogReadings(Quantity.DOUBT, dropped_out, code=Doubt.LOOSE_WIRE.value)


def _loose_wire(time_s: Array, share: Array) -> Mask:
    """The rows from a sudden drop in a cell's share of the median voltage to a jump back. No cell recovers so."""
    read, loose = np.flatnonzero(np.isfinite(share)), np.zeros(len(share), bool)
    jumps = np.diff(share[read])
    ups = read[1:][jumps > _WIRE_JUMP]
    for down in read[1:][(jumps < -_WIRE_JUMP) & (np.diff(time_s[read]) <= _HELD_S)]:
        if (up := np.searchsorted(ups, down)) < len(ups):
            loose[down : ups[up]] = True
    return loose


def _collapses(log: StringLog) -> Iterator[LogReadings]:
    """How low the others drove each cell that fell far behind them. Some are too low for any chemistry."""
    usual_v = np.nanmedian(median_cell_v(thinned(log.voltage_v, _SAMPLED_ROWS)))
    rows = 1 + np.flatnonzero((log.voltage_v[:-1] < _FALLING * usual_v).any(axis=1))
    rows = rows[median_cell_v(log.voltage_v[rows]) > _STRING_CONNECTED * usual_v]
    if len(rows):
        lowest_v = np.fmin.reduce(np.where(log.voltage_v[rows - 1] < _FALLING * usual_v, log.voltage_v[rows], np.nan))
        yield LogReadings(Quantity.LOADED_VOLTAGE, lowest_v)
        collapsed = np.where(lowest_v < _COLLAPSED * usual_v, 0.0, np.nan)
        yield LogReadings(Quantity.HAZARD, collapsed, code=Flag.OVER_DISCHARGED.value)


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    limit_v = evidence.limits.over_discharged_v or by_chemistry(lambda chemistry: chemistry.over_discharged_v)
    allowance_v = pl.when(quantity=Quantity.LOADED_VOLTAGE.value).then(UNDER_LOAD_V).otherwise(0)
    yield evidence.voltages(*_LOGGED).with_columns(failed=pl.col("value") < limit_v - allowance_v)
    if (modules := evidence.cells.filter(pl.col(SERIES) > 1)).height:
        yield _short_of_a_cell(evidence, modules["cell_id"])


def _short_of_a_cell(evidence: Evidence, modules: pl.Series) -> pl.DataFrame:
    """Without taps, a dead cell shows only as a module that rests about one cell's voltage below the others."""
    volts, alike = pl.col("value"), (*TYPE, "quantity", "column")
    logged = evidence.of(Quantity.LOWEST_VOLTAGE)
    with_taps = logged.drop_nulls("column")["cell_id"]
    first_rests = evidence.typed(logged.filter(pl.col("column").is_null(), pl.col("code").is_null()))
    rows = pl.concat([evidence.voltages(), first_rests], how="diagonal_relaxed")
    rows = rows.filter(pl.col("cell_id").is_in(modules.implode()))
    rows = rows.with_columns(usual_v=volts.quantile(0.5, "higher").over(alike))
    below_v, stored_v = pl.col("usual_v") - volts, by_chemistry(lambda chemistry: chemistry.stored_v)
    stands_out = below_v > _OUTLYING_DEVIATIONS * below_v.abs().median().over(alike)
    stands_out |= (volts < stored_v) & (pl.col("usual_v") >= stored_v)
    rows = rows.filter(
        below_v * pl.col(SERIES) >= _MISSING_SHARE * pl.col("usual_v"),
        stands_out,
        ~pl.col("cell_id").is_in(with_taps.implode()),
    )
    text = pl.format("{} V, where others show {} V", *(number(v * pl.col(SERIES)) for v in (volts, pl.col("usual_v"))))
    return asked_of_readings(rows, Doubt.DEAD_CELL, text, pl.col("cell_id"))


_LOGGED = (Quantity.LOWEST_VOLTAGE, Quantity.LOADED_VOLTAGE)
CHECK = Check(Flag.OVER_DISCHARGED, "V", (*AT_REST, *_LOGGED), _judge, _from_log)
