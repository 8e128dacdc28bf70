"""What a long rest in any log shows of self-discharge."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.records import StringLog, Trace
from cellsift.signals.steps import steps_of

_DAY_S = 86400.0
_SHORTEST_WATCH_S = 2 * 3600.0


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
