"""The voltages of many cells at once: faulty sensors, held values, interpolation and incremental capacity."""

from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Array, thinned
from cellsift.core.flags import Flag
from cellsift.core.records import StringLog, median_cell_v

SAMPLED_ROWS = 2000  # our own choice: enough to show a fault, and it bounds the time
MIN_STUCK_FRACTION = 0.3  # of the log; our own choice: a cell on its plateau repeats a reading, but not for so long
NEVER_MOVED_FACTOR = 0.3  # our own choice: less proof is needed against a reading that never changes at all
MOVED_FRACTION = 0.03 / 3.3  # 30 mV on an LFP cell; our own choice: if the string moves so far, every sound cell moves
FLOATING_FRACTION, WIRE_REACH = 0.06, 2  # our own choice: about 0.2 V off the string, within two cells of a dropout
MOSTLY_READ = 0.9  # our own choice: in a log with more gaps, a missing reading is no dropout

UNPLUGGED_V = 0.3  # our own choice: an empty holder reads less
MIN_HELD_ROWS = 3  # our own choice: fewer readings may all be the sensor's

DEAD_SENSOR_FRACTION = 0.5  # of its readings are missing; our own choice: more would be made up than was read

GRID_POINTS, GRID_QUANTILES = 500, (0.002, 0.998)  # our own choice: the steep ends hold hardly any charge


def sensor_faults(log: StringLog) -> list[Flag | None]:
    """For each cell of the string, the flag for its faulty voltage sensor, or None if the sensor works."""
    voltage_v = thinned(log.voltage_v, SAMPLED_ROWS)
    median_v = median_cell_v(voltage_v)
    moved_v = MOVED_FRACTION * float(np.nanmedian(median_v))
    return [_sensor_fault(cell_v, median_v, moved_v) for cell_v in voltage_v.T]


def _sensor_fault(cell_v: Array, median_v: Array, moved_v: float) -> Flag | None:
    """A sensor is stuck if it repeats one reading for long, while the string's median voltage moves by `moved_v`."""
    if (read := np.isfinite(cell_v)).mean() <= 1 - DEAD_SENSOR_FRACTION:
        return Flag.SENSOR_DEAD
    starts = np.flatnonzero(np.diff(cell_v[read], prepend=np.nan) != 0)  # of each run of equal readings
    spans_v = np.maximum.reduceat(median_v[read], starts) - np.minimum.reduceat(median_v[read], starts)
    long = np.diff(starts, append=read.sum()) > MIN_STUCK_FRACTION * read.sum()
    stuck = long & (spans_v > moved_v * (1 if len(starts) > 1 else NEVER_MOVED_FACTOR))
    return Flag.SENSOR_STUCK if stuck.any() else None


def without_faults(log: StringLog, faults: list[Flag | None]) -> StringLog:
    """The log with NaN for each faulty sensor, and for the wild readings beside a dropout.

    Neighbouring cells share their sense wires. While one is loose, the cells beside it float far off the string.
    """
    unread = np.isnan(log.voltage_v)
    if not (any(faults) or unread.any()):
        return log
    dropped = unread & (unread.mean(axis=0) < 1 - MOSTLY_READ)
    rows = np.flatnonzero(dropped.any(axis=1))
    padded = np.pad(dropped[rows], ((0, 0), (WIRE_REACH, WIRE_REACH)))
    beside = np.lib.stride_tricks.sliding_window_view(padded, 2 * WIRE_REACH + 1, axis=1).any(axis=2)
    wild = np.abs(log.voltage_v[rows] / median_cell_v(log.voltage_v[rows])[:, None] - 1) > FLOATING_FRACTION
    unread[rows] |= beside & wild
    return replace(log, voltage_v=np.where(unread | [fault is not None for fault in faults], np.nan, log.voltage_v))


def held_voltages_v(time_s: Array, voltage_v: Array, held_s: float, extreme: np.ufunc) -> Array:
    """Each cell's `extreme` (`np.fmin` or `np.fmax`) in each stretch of `held_s`; NaN where it has too few readings.

    A stretch has at least `MIN_HELD_ROWS` rows, and the last one takes what is left over.
    """
    if held_s:
        reached = (shares := np.minimum(np.diff(time_s), held_s / MIN_HELD_ROWS)).cumsum()
        stretches = int((shares.sum() + shares[-1:].sum()) / held_s + 1e-9)
        starts = np.append(0, 1 + reached.searchsorted(held_s * (np.arange(1, stretches) - 1e-9)))
    else:
        starts = MIN_HELD_ROWS * np.arange(len(time_s) // MIN_HELD_ROWS or 1)
    held_v: Array = extreme.reduceat(voltage_v, starts)
    if not (read := np.isfinite(voltage_v)).all():
        held_v[np.add.reduceat(read, starts, dtype=np.int32) < min(MIN_HELD_ROWS, len(voltage_v))] = np.nan
    return held_v


def fill_dropouts(time_s: Array, voltage_v: Array) -> Array:
    """The voltages, a column for each cell, interpolated where they are NaN. A column half missing is all NaN."""
    if not (missing := np.isnan(voltage_v)).any():
        return voltage_v
    dead, filled_v = missing.mean(axis=0) >= DEAD_SENSOR_FRACTION, voltage_v.copy()
    filled_v[:, dead] = np.nan
    for cell in np.flatnonzero(missing.any(axis=0) & ~dead):
        read = ~missing[:, cell]
        filled_v[:, cell] = np.interp(time_s, time_s[read], voltage_v[read, cell])
    return filled_v


def interpolate_columns(at: Array, x: Array, columns: Array) -> Array:
    """Like `np.interp(at, x, column)` for each column, with a row for each. It is NaN beyond the end of `x`."""
    return np.where(at <= x[-1] + 1e-6, [np.interp(at, x, column) for column in columns.T], np.nan)


def interpolate_rows(at: Array, x: Array, y: Array) -> Array:
    """Like `np.interp(at, x, row)` for each row of `y`. `at` and `x` are one row for all, or have a row for each."""
    at, x = np.broadcast_to(at, (len(y), at.shape[-1])), np.broadcast_to(x, y.shape)
    below = np.column_stack([np.clip((x <= column[:, None]).sum(axis=1) - 1, 0, x.shape[1] - 2) for column in at.T])
    x0, x1, y0, y1 = (np.take_along_axis(values, below + ahead, axis=1) for values in (x, y) for ahead in (0, 1))
    share = np.clip(np.where(x1 > x0, (at - x0) / np.where(x1 > x0, x1 - x0, 1), at >= x1), 0, 1)
    return np.asarray(y0 + (y1 - y0) * share)


def incremental_capacity(voltage_v: Array, charge_ah: float, smoothing_v: float) -> tuple[Array, Array]:
    """Evenly spaced voltages, and on them the dQ/dV [Ah/V] of cells that all passed `charge_ah`; NaN beyond a cell's.

    `voltage_v` has a row for each cell, at equal steps of charge. The charge is binned by the voltage at which it
    passed, so noise is never differentiated. The bins are smoothed with a Gaussian kernel of standard deviation
    `smoothing_v`, normalised within each cell's range, so that a curve that ends on a peak does not fall.
    """
    low_v, high_v = np.nanquantile(voltage_v, GRID_QUANTILES)
    grid_v = np.linspace(low_v - smoothing_v, high_v + smoothing_v, GRID_POINTS)
    step_v = grid_v[1] - grid_v[0]
    edges_v = np.append(grid_v, grid_v[-1] + step_v) - step_v / 2
    kernel = np.exp(-0.5 * (np.subtract.outer(grid_v, grid_v) / max(smoothing_v, step_v)) ** 2)
    passed_ah = (np.arange(voltage_v.shape[1]) + 0.5) * charge_ah / voltage_v.shape[1]
    dq_dv = np.full((len(voltage_v), GRID_POINTS), np.nan)
    for row in np.flatnonzero(np.isfinite(voltage_v).all(axis=1)):
        sorted_v = np.sort(voltage_v[row])
        covered_v = np.diff(np.clip(edges_v, sorted_v[0], sorted_v[-1]))
        smoothed = kernel @ np.diff(np.interp(edges_v, sorted_v, passed_ah)) / np.maximum(kernel @ covered_v, 1e-12)
        dq_dv[row] = np.where(covered_v > 0, smoothed, np.nan)
    return grid_v, dq_dv
