"""Logs of a string in ordinary use, as in a car that is logged only while it is on, and each cell's drift in them.

A cell's offset from the median also depends on the state of charge and on the load. So only readings at the same
level of the string's voltage, and with the current flowing the same way, are compared. The drift is the median slope
over such pairs. Steady imbalance and a low capacity give none, and stray readings do not count.

Thresholds are our own choice, for the reason beside each. Voltages are those of one cell.
"""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.chemistry import UNKNOWN
from cellsift.core.records import DAY_S, StringLog, median_cell_v

MIN_DAYS = 3.0  # in less, the day's temperature and the last load explain a cell's change
MIN_CELLS = 3  # fewer have no typical one
MAX_ROWS = 40_000  # that are looked at, to bound time and memory
OFF_S, MIN_TIMES_OFF = 1800.0, 5  # a tester's log may have a gap or two so long; a car's has one for each trip
STEADY_FRACTION = 0.5  # of the median current: the most that the middle 80% of a steady load's readings spread
MIN_MOVED_FRACTION = 0.04  # of the voltage, or about 150 mV: a shorter piece of curve shows only the imbalance
NEGLIGIBLE_LOAD = 0.1  # of a heavy load (the 95th percentile): a lighter one causes little hysteresis

SLOTS = 48  # of time, in each of which like readings are merged
BANDS_V = (0.01, 0.04)  # of level that count as the same; the wider serves a pack that slowly runs down in storage
MIN_APART = 0.4  # of the time looked at, between the readings of a pair
MIN_OCCASIONS, MAX_PAIRS = 3, 3000  # slots, both early and late, so that no one occasion decides; a bound on time
AGREEING = 0.85  # of the pairs must show a fall for it to be sure
OFFSET_PER_LEVEL = 0.5  # what a cell with two thirds of the capacity adds to a change of level


@dataclass(frozen=True, eq=False)
class QuietRows:
    """The half of a log's rows with the least load, in which resistance matters least."""

    day: Array
    level_v: Array  # of the median cell; it stands for the state of charge
    direction: Array  # of the current; 0 if it is unknown or negligible
    offset_v: Array  # from the level, with a column for each cell

    @property
    def series(self) -> int:
        """About how many cells each module of the string has. It only scales some thresholds."""
        return UNKNOWN.likeliest_series(float(np.median(self.level_v))) if len(self.level_v) else 1


def quiet_rows(log: StringLog) -> QuietRows:
    """Where no current was logged, the rows at which the voltage moves least count as quiet."""
    every = slice(None, None, 1 + len(log.time_s) // MAX_ROWS)
    time_s, current_a, voltage_v = log.time_s[every], log.current_a[every], log.voltage_v[every]
    level_v = median_cell_v(voltage_v)
    moves_v = np.abs(np.diff(level_v, prepend=level_v[0], append=level_v[-1]))
    load = np.abs(current_a) if log.has_current else np.maximum(moves_v[1:], moves_v[:-1])
    quiet = np.isfinite(load * level_v) & (np.isfinite(voltage_v).sum(axis=1) >= MIN_CELLS)
    direction = np.zeros(len(load))
    if quiet.any():
        if log.has_current:
            direction = np.sign(current_a) * (load > NEGLIGIBLE_LOAD * np.quantile(load[quiet], 0.95))
        quiet &= load <= np.median(load[quiet])
    offset_v = voltage_v[quiet] - level_v[quiet, None]
    return QuietRows((time_s[quiet] - time_s[0]) / DAY_S, level_v[quiet], direction[quiet], offset_v)


def is_intermittent(log: StringLog) -> bool:
    """Whether the logger was often off while the pack was in use, so that charge cannot be counted across its gaps."""
    loaded = np.abs(log.current_a) > 0
    times_off = (_off(log) & (loaded[1:] | loaded[:-1])).sum()
    return bool(times_off >= MIN_TIMES_OFF and np.ptp(log.time_s) >= MIN_DAYS * DAY_S)


def steadiest_stretch(log: StringLog) -> StringLog | None:
    """Of the stretches between gaps that have a steady load, such as a charge, the one that passes the most charge."""
    best, most_as = None, 0.0
    for rows in np.split(np.arange(len(log.time_s)), 1 + np.flatnonzero(_off(log))):
        low_a, median_a, high_a = np.quantile(log.current_a[rows], (0.1, 0.5, 0.9))
        passed_as = abs(median_a) * np.ptp(log.time_s[rows])
        first_v, last_v = median_cell_v(log.voltage_v[rows[[0, -1]]])
        moved = np.sign(median_a) * (last_v - first_v) > MIN_MOVED_FRACTION * first_v
        if moved and high_a - low_a < STEADY_FRACTION * abs(median_a) and passed_as > most_as:
            best, most_as = rows, passed_as
    if best is None:
        return None
    return StringLog(log.labels, log.cell_ids, log.time_s[best], log.current_a[best], log.voltage_v[best])


def _off(log: StringLog) -> Mask:
    return np.diff(log.time_s) > OFF_S


@dataclass(frozen=True, eq=False)
class Drift:
    """Each array has an entry for each cell, which is NaN if it was read too seldom."""

    mv_per_day: Array  # negative if it sinks
    fall_mv: Array  # for each cell within a module, over the time looked at; 0 unless the pairs agree on a fall
    last_offset_mv: Array  # likewise for each cell within a module


def drift_of(rows: QuietRows, chosen: Mask | slice = slice(None)) -> Drift | None:
    """The drift in the chosen rows. None if they span too few days, or never return to a like state of charge."""
    day, level_v, offset_v = rows.day[chosen], rows.level_v[chosen], rows.offset_v[chosen]
    if not len(day) or (days := float(np.ptp(day))) < MIN_DAYS:
        return None
    series, slot = rows.series, ((day - day[0]) / days * (SLOTS - 1)).round().astype(np.intp)
    for band_v in BANDS_V:
        state = 3 * (level_v // (series * band_v)).astype(np.intp) + rows.direction[chosen].astype(np.intp) + 1
        keys, groups = _grouped(state * SLOTS + slot)
        early, late = _pairs(keys)
        if min(len(np.unique(keys[side] % SLOTS)) for side in (early, late)) >= MIN_OCCASIONS:
            break
    else:
        return None
    columns = np.column_stack((day, 1000 * level_v, 1000 * offset_v))
    points = np.array([median_cell_v(columns[group].T) for group in groups])
    apart = points[late] - points[early]
    apart_days, level_mv, change_mv = apart[:, :1], apart[:, 1:2], apart[:, 2:]
    read = np.isfinite(change_mv)
    slope = np.where(read.mean(axis=0) > 0.5, median_cell_v((change_mv / apart_days).T), np.nan)
    sure = (change_mv < -OFFSET_PER_LEVEL * np.abs(level_mv)).sum(axis=0) >= AGREEING * read.sum(axis=0)
    at_end_mv = points[late, 2:] + slope * (day[-1] - points[late, :1])
    return Drift(slope, -slope * days * sure / series, median_cell_v(at_end_mv.T) / series)


def _grouped(keys: Indices) -> tuple[Indices, list[Indices]]:
    """The different keys in rising order, and the places of each."""
    order = np.argsort(keys, kind="stable")
    different, starts = np.unique(keys[order], return_index=True)
    return different, np.split(order, starts[1:])


def _pairs(keys: Indices) -> tuple[Indices, Indices]:
    """The places of earlier and of later keys that have the same state, and lie far enough apart in time."""
    states = _grouped(keys // SLOTS)[1]
    found = np.concatenate([same[np.argwhere(keys[same] - keys[same, None] >= MIN_APART * SLOTS)] for same in states])
    early, late = found[:: 1 + len(found) // MAX_PAIRS].T
    return early, late
