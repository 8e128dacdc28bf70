"""Reduce the log of a series string to half-cycles: its long charges and discharges.

Thresholds are our own choice, for the reason beside each.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import Steps, StringLog
from cellsift.fast_tests.base import Measurements
from cellsift.signals.interpolation import fill_dropouts
from cellsift.signals.ordinary_use import is_intermittent, steadiest_stretch
from cellsift.signals.resistance import relative_resistance, step_resistance_mohm
from cellsift.signals.steps import only_rests, steps_of

POINTS, MAX_HALF_CYCLES = 300, 24  # kept of each curve, and of each log: they bound the memory
MIN_DURATION_S, MIN_ROWS = 300.0, 5  # a shorter half-cycle shows no curve
MAX_BLIP_S = 30  # so brief a current, as from regenerative braking, does not end a half-cycle
MIN_CHARGE_FRACTION = 0.1  # of the largest half-cycle: less is a top-up


def measure_half_cycles(log: StringLog) -> Measurements:
    """A row for each module and half-cycle. A log that has none gets one row for each module, with direction 0."""
    if not log.has_current:
        return _without_half_cycles(log)
    if is_intermittent(log) and not only_rests(log):
        stretch = steadiest_stretch(log)
        steady = stretch is not None and _half_cycle_rows(steps_of(stretch))
        resistance_mohm, delta_t_s = step_resistance_mohm(log.time_s, log.current_a, log.voltage_v)
        resistance_mohm[np.isnan(relative_resistance(log))] = np.nan  # its cells were not read at one instant
        found = measure_half_cycles(stretch) if stretch and steady else _without_half_cycles(log)
        repeated = np.tile(resistance_mohm, found.height // len(resistance_mohm))
        return found.with_columns(nullable("resistance_mohm", repeated), delta_t_s=delta_t_s)
    steps, time_s, resting = steps_of(log), log.time_s, only_rests(log)
    if not (cycles := [np.array([0, len(time_s) - 1])] if resting else _half_cycle_rows(steps)):
        if np.ptp(time_s) >= MIN_DURATION_S:
            return _without_half_cycles(log)
        cause = "no charge or discharge of its string lasts {minutes:.0f} minutes"
        raise InputError("no-half-cycle", cause, "Log a whole slow charge or discharge", minutes=MIN_DURATION_S / 60)
    voltage_v, unknown = fill_dropouts(time_s, log.voltage_v), np.full(len(log.cell_ids), np.nan)
    passed_ah = np.append(0.0, np.cumsum(np.diff(time_s) * (log.current_a[1:] + log.current_a[:-1]) / 7200))
    resistance_mohm, delta_t_s = (
        (unknown, np.nan) if resting else step_resistance_mohm(time_s, log.current_a, log.voltage_v)
    )
    modules = pl.DataFrame({"cell_id": log.cell_ids, "position": np.arange(1, len(log.cell_ids) + 1)}).with_columns(
        nullable("resistance_mohm", resistance_mohm),
        nullable("ocv_v", voltage_v[steps.last_row[0]] if resting or steps.direction[0] == 0 else unknown),
        delta_t_s=delta_t_s,
    )

    def measure(rows: Indices) -> Measurements:
        flowing = np.diff(rows) == 1  # nothing flows in a pause
        charge_ah = np.append(0.0, np.cumsum(np.abs(np.diff(passed_ah[rows])) * flowing))
        curves = _means_over_charge(charge_ah, np.column_stack((log.current_a[rows], voltage_v[rows])))
        return modules.with_columns(
            direction=pl.lit(0 if resting else int(np.sign(log.current_a[rows].sum())), pl.Int64),
            start_s=float(time_s[rows[0]]),
            before_ah=float(steps.charge_ah[steps.last_row < rows[0]].sum()),
            charge_ah=float(charge_ah[-1]),
            duration_s=float((np.diff(time_s[rows]) * flowing).sum()),
            first_v=nullable("", voltage_v[rows[0]]),
            last_v=nullable("", voltage_v[rows[-1]]),
            curve_a=pl.Series(np.tile(curves[0], (modules.height, 1))),
            curve_v=pl.Series(curves[1:]),
        )

    return pl.concat(map(measure, cycles))


def _without_half_cycles(log: StringLog) -> Measurements:
    """The rows of a rest, for a log that shows neither curves nor rest voltages."""
    return measure_half_cycles(replace(log, current_a=np.zeros(len(log.time_s)))).with_columns(
        ocv_v=pl.lit(None, pl.Float64)
    )


def _half_cycle_rows(steps: Steps) -> list[Indices]:
    """The log's rows under load in each half-cycle. Rests and brief reverse currents do not end one."""
    loads = np.flatnonzero((steps.direction != 0) & (steps.duration_s > MAX_BLIP_S))
    runs = np.split(loads, np.flatnonzero(np.diff(steps.direction[loads])) + 1)
    rows = steps.last_row - steps.first_row
    runs = [run for run in runs if steps.duration_s[run].sum() >= MIN_DURATION_S and rows[run].sum() >= MIN_ROWS]
    enough_ah = MIN_CHARGE_FRACTION * max((abs(steps.charge_ah[run].sum()) for run in runs), default=0)
    runs = [run for run in runs if abs(steps.charge_ah[run].sum()) >= enough_ah][:MAX_HALF_CYCLES]
    return [np.concatenate([np.arange(steps.first_row[i], steps.last_row[i] + 1) for i in run]) for run in runs]


def _means_over_charge(charge_ah: Array, columns: Array) -> Array:
    """A row for each column, with its means over `POINTS` equal steps of charge. Means resolve less than 1 mV."""
    if not charge_ah[-1]:
        return np.full((columns.shape[1], POINTS), np.nan)
    edges_ah, widths_ah = np.linspace(0, charge_ah[-1], POINTS + 1), np.diff(charge_ah)[:, None]
    areas = np.vstack((np.zeros(columns.shape[1]), np.cumsum(widths_ah * (columns[1:] + columns[:-1]) / 2, axis=0)))
    row = np.clip(np.searchsorted(charge_ah, edges_ah, "right") - 1, 0, len(charge_ah) - 2)
    into_ah = (edges_ah - charge_ah[row])[:, None]
    slopes = (columns[row + 1] - columns[row]) / np.maximum(widths_ah[row], 1e-12)
    at_edges = areas[row] + into_ah * (columns[row] + slopes * into_ah / 2)
    return np.ascontiguousarray((np.diff(at_edges, axis=0) / edges_ah[1]).T)
