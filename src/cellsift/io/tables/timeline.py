"""One time axis that never falls, from whatever times a log has."""

from collections.abc import Sequence

import numpy as np

from cellsift.core.arrays import Array, Mask
from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count
from cellsift.io.remarks import Remarks
from cellsift.io.tables.body import Body
from cellsift.io.tables.clocks import DAY_S, Dates, stamps_s

_UNITS = {"milliseconds": 1e-3, "microseconds": 1e-6, "minutes": 60.0, "hours": 3600.0, "days": DAY_S}
_YEAR_S = 365 * DAY_S


def seconds_of(body: Body, key: str, options: ReadOptions, remarks: Remarks) -> Array:
    if key in body.numbers:
        values = body.numbers[key]
        return stamps_s(values) if key == "clock" or values[0] > 1e11 else values
    return _one_order(body.times[key], options, remarks)


def _one_order(dates: Dates, options: ReadOptions, remarks: Remarks) -> Array:
    readings = dates.candidates(options.day_first)
    if len(readings) == 1:
        return readings[0]
    # Read the wrong way round, the step from one day to the next lasts a month.
    travelled = [np.nansum(np.abs(np.diff(reading))) for reading in readings]
    if travelled[0] != travelled[1]:
        first = "day" if travelled[0] < travelled[1] else "month"
        remarks.note(f"dates were read {first} first, which gives the shorter test; read.day_first overrules that")
    return readings[int(np.argmin(travelled))]


def in_seconds(time: Array, clock_s: Array, stated: bool, remarks: Remarks) -> Array:
    """Check the test time against the wall clock of the first rows, and mend its unit if that is what differs."""
    rows = np.flatnonzero(np.isfinite(clock_s))
    if len(rows) < 2:
        return time
    own, wall = np.diff(time[rows]), np.diff(clock_s[rows])
    sound = (own >= 0) & (wall >= 0) & (wall < 30 * DAY_S)
    own, wall = np.cumsum(own[sound]), np.cumsum(wall[sound])
    if not len(own) or own[-1] <= 0 or wall[-1] < 1:
        return time
    tick_s = next((tick for tick in (DAY_S, 60.0) if not (clock_s[rows] % tick).any()), 1.0)
    if wall[-1] < 2 * tick_s and own[-1] < 3 * tick_s:
        return time  # too short for this clock to time
    # The middle of several stretches, so that a pause or a change of summer time does not count.
    marks = np.unique(
        np.searchsorted(own, np.linspace(0, own[-1], 1 + int(np.clip(wall[-1] / tick_s // 10, 1, 9)))[1:])
    )
    ratio = float(np.median(np.diff(wall[marks], prepend=0) / np.diff(own[marks], prepend=0)))
    if 0.6 < ratio < 1.6:
        return time
    for name, factor in _UNITS.items():
        if 0.6 < ratio / factor < 1.6:
            (remarks.warn if stated else remarks.note)(f"by the wall clock the test time is in {name}, and was read so")
            return time * factor if factor > 1 else time / round(1 / factor)
    remarks.warn(f"the wall clock moves {ratio:.3g} times as fast as the test time, which was kept; check its unit")
    return time


def rising(
    time_s: Array, steps: Array | None, values: Sequence[Array], per_step: bool, remarks: Remarks
) -> tuple[Array, Mask | None]:
    """Time that never falls, with the rows in their order; and which rows to keep, if some repeat earlier ones.

    `per_step` says that the time starts again with each step. `values` tell a repeated row from a new one.
    """
    falls = time_s[1:] < time_s[:-1]
    if per_step and steps is not None:
        falls |= (steps[1:] != steps[:-1]) & np.isfinite(steps[1:])
    rows = (np.flatnonzero(falls) + 1).tolist()
    if not rows:
        return time_s, None
    strides = np.diff(time_s[:5000])
    stride_s = float(np.median(strides[strides > 0])) if (strides > 0).any() else 0.0
    time_s = time_s.copy()
    keep = np.ones(len(time_s), dtype=bool)
    shifts: dict[int, float] = {}
    faults = dict.fromkeys(("stray", "repeat", "restart", "back"), 0)
    begin = 0  # of the stretch in which time has not started again
    for row in rows:
        if not keep[row]:
            continue
        before, now = time_s[row - 1], time_s[row]
        new_step = steps is not None and steps[row] != steps[row - 1]
        after = time_s[row + 1] if row + 1 < len(time_s) else np.inf
        if not (per_step and new_step):
            if repeats := 0 if new_step else _repeats(time_s, values, begin, row):
                keep[row : row + repeats] = False
                time_s[row : row + repeats] = before
                faults["repeat"] += repeats
                continue
            if not per_step and after >= before and not (before - now > DAY_S / 2 and after == np.inf and now > 0):
                time_s[row] = before
                faults["stray"] += 1
                continue
            if row - begin > 1 and time_s[row - 2] < now and before - now > 100 * stride_s:
                time_s[row - 1] = time_s[row - 2]
                faults["stray"] += 1
                continue
        begin = row
        if per_step or (new_step and now < before / 2):
            shifts[row] = before
        elif 0.95 * DAY_S < before - now <= DAY_S and before <= DAY_S:
            shifts[row] = DAY_S
            remarks.note("the clock passes midnight")
        elif now <= 2 * stride_s:
            shifts[row] = before
            faults["restart"] += 1
        else:
            shifts[row] = before - now + stride_s
            faults["back"] += 1
    if per_step or (len(shifts) > faults["restart"] + faults["back"] and steps is not None):
        remarks.note("the test time was added up from the steps' own times")
    _report(faults, remarks)
    edges = [*shifts, len(time_s)]
    for start, stop, shift in zip(edges[:-1], edges[1:], np.cumsum(list(shifts.values())), strict=True):
        time_s[start:stop] += shift
    np.maximum.accumulate(time_s, out=time_s)  # sums of floats may fall by a rounding error
    return time_s, None if keep.all() else keep


def _repeats(time_s: Array, values: Sequence[Array], begin: int, row: int) -> int:
    """How many rows from `row` on are copies of earlier ones."""
    first = begin + int(np.searchsorted(time_s[begin:row], time_s[row]))
    size = min(row - first, len(time_s) - row)
    same = np.logical_and.reduce([v[first : first + size] == v[row : row + size] for v in (time_s, *values)])
    run = size if same.all() else int(same.argmin())
    caught_up = row + run == len(time_s) or time_s[row + run] >= time_s[row - 1]
    return run if caught_up else 0


def _report(faults: dict[str, int], remarks: Remarks) -> None:
    if faults["stray"]:
        remarks.warn(f"the time is out of line in {count(faults['stray'], 'row')}; each got the time of the row before")
    if faults["repeat"]:
        remarks.warn(f"left out {count(faults['repeat'], 'repeated row')}")
    if faults["restart"]:
        remarks.warn(f"the time starts again {count(faults['restart'], 'time')}; it was carried on instead")
    if faults["back"]:
        remarks.warn(f"the clock steps back {count(faults['back'], 'time')}; the rows' order was kept")


def from_start(time_s: Array) -> Array:
    """Dates become the time since the first row. A tester's own test time stays as it is."""
    if abs(time_s[-1] - time_s[0]) > 30 * _YEAR_S:
        raise InputError("its times span decades. Check the time column, or set its unit under [read.units].")
    return np.round(time_s - time_s[0], 6) if time_s[0] > 10 * _YEAR_S else time_s
