"""What a file declares about its own charge: its counters, and its table of steps.

They give an unsigned current its sign, and check current × time. The thresholds are our own choice.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cellsift.core.arrays import Array
from cellsift.io.remarks import Remarks

DIRECTIONS = {"charged_ah": 1, "discharged_ah": -1}
_STEADY_SHARE = 0.2  # the current is steady if it changes by less from one row to the next
_COUNTER_RESET_SHARE = 0.5  # a counter that falls below this share of its last value was reset
_COUNTER_TOLERANCE = 0.05  # a wrong unit is far beyond this, and coarse sampling within it
_CHECKED_ROWS = 1_000_000  # enough to show a wrong unit
_STALLED_TICKS = 3  # a counter that misses so many of its usual increments is not counting this load
_STEP_ROUNDING_AH = 0.005  # a table of steps has two decimals
_REVERSAL_SHARE = 0.02  # of the charge so far: how far a reversal may lie from where the table of steps puts it


def counted_directions(counters_ah: Mapping[str, Array]) -> np.ndarray:
    """For each row: +1 if the charge counter rose, -1 if the discharge counter did, and 0 if neither or both."""
    counted = np.zeros(len(next(iter(counters_ah.values()))), dtype=np.int8)
    for role, counter_ah in counters_ah.items():
        size_ah = np.abs(counter_ah)
        counted[1:] += np.int8(DIRECTIONS[role]) * (size_ah[1:] > size_ah[:-1])
    return counted


def signed_by_counters(time_s: Array, current_a: Array, counted: np.ndarray, roles: Sequence[str]) -> Array:
    """An unsigned current with the signs of `counted_directions`, also between the ticks of a coarse counter."""
    ticks, rows = np.flatnonzero(counted), np.arange(len(counted))
    following = np.searchsorted(ticks, rows)
    later, earlier = ticks[np.minimum(following, len(ticks) - 1)], ticks[np.maximum(following - 1, 0)]
    stops = np.cumsum(current_a == 0)
    # A row belongs to the next tick, unless a rest lies before that.
    signs = counted[np.where((stops[later] != stops) & (stops[earlier] == stops), earlier, later)]
    if len(roles) == 1:  # under a load in the other direction, the only counter stands still
        between_as = np.bincount(following, np.abs(current_a) * np.diff(time_s, prepend=time_s[0]))
        stalled = between_as > _STALLED_TICKS * np.median(between_as[: len(ticks)])
        signs = np.where(stalled[following] & (counted == 0), -DIRECTIONS[roles[0]], signs)
    return np.asarray(np.copysign(current_a, signs) + 0.0)


def rows_close_intervals(time_s: Array, current_a: Array, steps_ah: Sequence[float]) -> bool:
    """Whether the table of steps adds up to the digit if each row's current has flowed since the row before."""
    passed_ah = np.abs(current_a[1:]) @ np.diff(time_s) / 3600
    return bool(abs(passed_ah - np.abs(steps_ah).sum()) <= _STEP_ROUNDING_AH * len(steps_ah))


def signed_by_steps(
    time_s: Array, current_a: Array, voltage_v: Array, steps_ah: Sequence[float], remarks: Remarks
) -> Array | None:
    """An unsigned current with the signs of the file's table of steps; None if that table does not fit the log.

    `steps_ah` holds the charge of each step, negative for a discharge.
    """
    size_a, declared_ah = np.abs(current_a), np.cumsum(np.abs(steps_ah))
    rows_ah = size_a * np.diff(time_s, prepend=time_s[0]) / 3600
    passed_ah, signs = np.cumsum(rows_ah), np.sign(steps_ah)
    slack_ah = _STEP_ROUNDING_AH * len(steps_ah) + rows_ah.max()
    if abs(passed_ah[-1] - declared_ah[-1]) > _COUNTER_TOLERANCE * declared_ah[-1] + slack_ah:
        _warn_of_mismatch(float(passed_ah[-1]), float(declared_ah[-1]), "table of steps", remarks)
        return None
    signed_a, start, error_ah = signs[0] * size_a, 0, 0.0
    for step in np.flatnonzero(signs[1:] != signs[:-1]).tolist():
        off_ah = np.abs(passed_ah - declared_ah[step] - error_ah)
        near = np.flatnonzero(off_ah <= _REVERSAL_SHARE * (declared_ah[step] - passed_ah[start]) + slack_ah)
        if not len(near := near[near > start]):
            return None
        if len(rests := near[size_a[near] == 0]):
            start = int(rests[off_ah[rests].argmin()])
        else:  # the voltage leaps where the current reverses
            start = int(near[(signs[step + 1] * (voltage_v[near] - voltage_v[near - 1])).argmax()])
        error_ah = passed_ah[start - 1] - declared_ah[step]
        signed_a[start:] = signs[step + 1] * size_a[start:]
    return np.asarray(signed_a + 0.0)


def check_counters(time_s: Array, current_a: Array, counters_ah: Mapping[str, Array], remarks: Remarks) -> None:
    """Warn if current × time differs from the tester's counters, which are given by role."""
    roles = (
        [*DIRECTIONS] if counters_ah.keys() >= DIRECTIONS.keys() else [min(counters_ah, key=DIRECTIONS.__contains__)]
    )
    time_s, current_a = time_s[:_CHECKED_ROWS], current_a[:_CHECKED_ROWS]
    sizes_ah = [np.abs(np.nan_to_num(counters_ah[role][:_CHECKED_ROWS])) for role in roles]
    steady = np.abs(np.diff(current_a)) < _STEADY_SHARE * np.abs(current_a[1:])
    if len(roles) == 1 and roles[0] in DIRECTIONS:
        steady &= DIRECTIONS[roles[0]] * current_a[1:] > 0
    for size_ah in sizes_ah:
        steady &= size_ah[1:] >= _COUNTER_RESET_SHARE * size_ah[:-1]
    increments_ah = np.sum([np.abs(np.diff(size_ah)) for size_ah in sizes_ah], axis=0)[steady]
    if not (counted_ah := float(increments_ah.sum())):
        return
    integral_ah = float((np.abs(current_a[1:] + current_a[:-1]) / 7200 * np.diff(time_s))[steady].sum())
    resolution_ah = float(increments_ah[increments_ah > 0].min()) if (increments_ah == 0).any() else 0.0
    if abs(integral_ah - counted_ah) > _COUNTER_TOLERANCE * counted_ah + 2 * resolution_ah:
        # The first row of a step is not steady, so the figures are scaled to all that the user sees in the file.
        whole_ah = sum(float(np.diff(size_ah).clip(0).sum()) for size_ah in sizes_ah)
        scale = max(whole_ah / counted_ah, 1)
        _warn_of_mismatch(scale * integral_ah, scale * counted_ah, "counter", remarks)


def _warn_of_mismatch(integral_ah: float, counted_ah: float, source: str, remarks: Remarks) -> None:
    cause = "current × time gives {integral_ah:.4g} Ah where the file's own " + source + " gives {counted_ah:.4g} Ah"
    remedy = "Check the units of current and time"
    remarks.warn("counter-disagrees", cause, remedy, integral_ah=integral_ah, counted_ah=counted_ah)
