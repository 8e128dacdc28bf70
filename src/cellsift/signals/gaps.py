"""Gaps in a log while current flows. Rows may be lost; or the tester paused, or its clock jumped, and none flowed."""

from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.records import Record, StringLog, Trace, median_cell_v
from cellsift.core.wording import count
from cellsift.signals.steps import steps_of

_SHORTEST_S = 30.0
_TIMES_USUAL = 10  # on both sides: a tester that logs by change of voltage slows down gradually
_NOTABLE = 0.02  # of a step's time
_SEEN = 0.001  # of the voltage: a sensor's noise and steps hide less
_MOVED = 0.005  # of the voltage: this much shows that charge passed, whatever the curve around it


def without_pauses(record: Record) -> Record:
    """The record without the time in which the voltage stood still, and with a warning for each kind of gap.

    Counted as charge, such time would make a weak cell look good.
    """
    if not isinstance(record, Trace | StringLog):
        return record
    strides_s = record.time_s[1:] - record.time_s[:-1]
    if strides_s.max(initial=0) < _SHORTEST_S:
        return record
    steps = steps_of(record)
    rows, usual_s = _gaps(strides_s)
    paused, lost = [], []
    for gap, (row, step) in enumerate(zip(rows, np.searchsorted(steps.last_row[:-1], rows), strict=True)):
        first, last = steps.first_row[step], steps.last_row[step]
        if steps.direction[step] and first <= row < last:
            if _stood_still(record, row, first, last, steps.direction[step]):
                paused.append(gap)
            elif strides_s[row] > _NOTABLE * steps.duration_s[step]:
                lost.append(gap)
    verdicts = {
        "The voltage did not move on, so that was taken for a pause or a jump of the clock, and not counted": paused,
        "The current was taken to flow on. If it stopped, or the clock jumped, repeat the test": lost,
    }
    warnings = [
        f"{count(len(gaps), 'gap')} under load, {strides_s[rows[gaps]].sum():,.0f} s in all, "
        f"from {record.time_s[rows[gaps[0]]]:,.0f} s. {verdict}"
        for verdict, gaps in verdicts.items()
        if gaps
    ]
    if not warnings:
        return record
    time_s = record.time_s.copy()
    for gap in paused:
        time_s[rows[gap] + 1 :] -= strides_s[rows[gap]] - usual_s[gap]
    reading = replace(record.reading, warnings=(*record.reading.warnings, *warnings))
    return replace(record, time_s=np.maximum.accumulate(time_s, out=time_s), reading=reading)


def _gaps(strides_s: Array) -> tuple[Indices, Array]:
    """The row before each gap, and the time between rows around it."""
    rows = np.flatnonzero(strides_s >= _SHORTEST_S)
    around_s = strides_s[np.clip(rows[:, None] + [-3, -2, -1, 1, 2, 3], 0, len(strides_s) - 1)]
    usual_s = np.sort(around_s, axis=1)[:, -2]  # the longest may be another gap
    gaps = (strides_s[rows] > _TIMES_USUAL * usual_s) & (usual_s > 0)
    return rows[gaps], usual_s[gaps]


def _stood_still(log: Trace | StringLog, row: int, first: int, last: int, direction: float) -> bool:
    """Whether the voltage moved far less across the gap than in as long a time on either side of it."""
    time_s = log.time_s
    gap_s = time_s[row + 1] - time_s[row]
    outer = np.clip(np.searchsorted(time_s, [time_s[row] - gap_s, time_s[row + 1] + gap_s]), first, last)
    marks = np.array([outer[0], row, row + 1, outer[1]])
    voltage_v = median_cell_v(log.voltage_v[marks].reshape(4, -1))
    # Where the current changed, the voltage tells of resistance.
    if not (voltage_v > 0).all() or not np.isclose(log.current_a[row], log.current_a[row + 1], rtol=0.1):
        return False
    spans_s = np.diff(time_s[marks])
    before, across, after = direction * np.diff(voltage_v / voltage_v[1]) / np.where(spans_s, spans_s / gap_s, np.nan)
    expected = np.fmin(before, after)
    relaxed = across < -3 * _SEEN
    return bool(relaxed or (expected > 2 * _SEEN and across < min(expected / 4, _MOVED)))
