"""What any log shows besides its test: faulty voltage sensors, and self-discharge during a long rest."""

from dataclasses import dataclass, replace

import numpy as np

from cellsift.records import Array, StringLog, Trace, middle_cell_v
from cellsift.steps import steps_of

_DAY_S = 86400.0
_SHORTEST_WATCH_S = 2 * 3600.0
_MOVED_V = 0.03  # when the string moves this far, no sound cell stands still


def sensor_faults(log: StringLog) -> list[str | None]:
    """For each cell `sensor-dead`, `sensor-stuck` or None."""
    voltage_v = log.voltage_v[:: max(1, len(log.time_s) // 2000)]
    string_v = middle_cell_v(voltage_v)
    level_v = np.nanmedian(string_v)
    faults: list[str | None] = []
    for own_v in voltage_v.T:
        read = np.isfinite(own_v)
        if read.mean() <= 0.5:
            faults.append("sensor-dead")
            continue
        # A cell on its plateau stands nearly still while others move, but it still answers a change of current.
        starts = np.flatnonzero(np.diff(own_v[read], prepend=np.nan) != 0)
        moved_v = np.maximum.reduceat(string_v[read], starts) - np.minimum.reduceat(string_v[read], starts)
        lasting = np.diff(starts, append=read.sum()) > (0.3 * read.sum() if len(starts) > 1 else 0)
        stuck = (lasting & (moved_v > _MOVED_V * level_v / 3.3 * (1 if len(starts) > 1 else 0.3))).any()
        faults.append("sensor-stuck" if stuck else None)
    return faults


def without_faults(log: StringLog, faults: list[str | None]) -> StringLog:
    """The log with nothing where a sensor cannot be believed."""
    if not any(faults):
        return log
    return replace(log, voltage_v=np.where([fault is None for fault in faults], log.voltage_v, np.nan))


def only_rests(record: Trace | StringLog) -> bool:
    """Also if the current sensor has an offset: hours of real current would move the voltage."""
    steps = steps_of(record)
    still = np.ptp(record.time_s) > 6 * 3600 and np.ptp(np.concatenate((steps.first_v, steps.last_v))) < 0.006
    return not steps.direction.any() or bool(still)


@dataclass(frozen=True, eq=False)
class Watch:
    loss_mv_per_day: Array  # for each cell
    days: float


def longest_watch(record: Trace | StringLog) -> Watch | None:
    """The fall of voltage over the longest rest. After a load only its second half counts: the first is relaxation."""
    steps, time_s = steps_of(record), record.time_s
    if time_s[-1] - time_s[0] < _SHORTEST_WATCH_S:
        return None
    if only_rests(record):
        start_s, end_s = time_s[0], time_s[-1]
    else:
        spans_s = np.where(steps.direction == 0, time_s[steps.last_row] - time_s[steps.first_row], 0)
        rest = int(spans_s.argmax())
        end_s = time_s[steps.last_row[rest]]
        start_s = end_s - spans_s[rest] / (2 if rest else 1)
    rows = slice(int(np.searchsorted(time_s, start_s)), int(np.searchsorted(time_s, end_s, "right")))
    time_s, voltage_v = time_s[rows], record.voltage_v[rows].reshape(rows.stop - rows.start, -1)
    if np.ptp(time_s) < _SHORTEST_WATCH_S:
        return None
    edge_s = 0.1 * np.ptp(time_s)
    early, late = time_s <= time_s[0] + edge_s, time_s >= time_s[-1] - edge_s
    days = float(time_s[late].mean() - time_s[early].mean()) / _DAY_S
    return Watch(1000 * (_mean(voltage_v[early]) - _mean(voltage_v[late])) / days, days)


def _mean(voltage_v: Array) -> Array:
    read = np.isfinite(voltage_v).sum(axis=0)
    return np.where(read > 0, np.nansum(voltage_v, axis=0) / np.maximum(read, 1), np.nan)
