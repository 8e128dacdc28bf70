"""Give the current its sign, and check current × time against the file's own counters and table of steps.

A run is a stretch of rows under load in one direction. The thresholds are our own choice.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, runs_of, signs_beyond
from cellsift.core.records import MAX_REST_SHARE
from cellsift.io.context import ReadContext

_DISCHARGE = re.compile(r"^d$|dis|dch|dsg|^d-c|entlad|décharge|放电", re.IGNORECASE)
_CHARGE = re.compile(r"^c$|^cha|^c-c|charg|chg|^lad|充电", re.IGNORECASE)
_STATE_LAG_SHARE = 0.02  # the state may contradict the current in so many rows, as it lags at the edges of steps
_MIN_RESPONSE_V = 0.003  # a smaller change of voltage over a run is noise
_WEAKER_SHARE, _MAX_RECOVERY_V = 0.8, 0.15  # after a step down to this share of the current, the voltage recovers
_MAX_CONTRARY_SHARE = 0.1  # the sign is clear if the responses against it add up to under this share of those for it
_MAX_RUNS = 20_000  # a log with more runs is noise around zero, and is not signed run by run
_RELAXING_ROWS = 20  # after a rest of fewer rows, the voltage may still be recovering from the load before
_LEAP_SHARE = 0.1  # of the peak current: a smaller change hardly moves the voltage
_CLEAR_SIGMAS = 5  # a majority of leaps is clear if it is so many standard deviations beyond the toss of a coin
_REVERSAL_SHARE = 0.12  # of the voltage, about 0.5 V: a lighter load does not bring so much back
_RUN_SAMPLES = 500  # enough to show the shape of a run
_SET_SIGN = "Check it, and set {@read.current_sign}"
DIRECTIONS = {"charged_ah": 1, "discharged_ah": -1}
_STEADY_SHARE = 0.2  # the current is steady if it changes by less from one row to the next
_COUNTER_RESET_SHARE = 0.5  # a counter that falls below this share of its last value was reset
_COUNTER_TOLERANCE = 0.05  # a wrong unit is far beyond this, and coarse sampling within it
_CHECKED_ROWS = 1_000_000  # enough to show a wrong unit
_STALLED_TICKS = 3  # a counter that misses so many of its usual increments is not counting this load
_STEP_ROUNDING_AH = 0.005  # a table of steps has two decimals
_REVERSAL_SLACK = 0.02  # of the charge so far: how far a reversal may lie from where the table of steps puts it


def directions(states: pl.Series) -> np.ndarray:
    """For each field of a tester's state column: +1 if it says charge, -1 if discharge, else 0."""
    names = states.drop_nulls().unique().cast(pl.String).to_list()
    discharge = [name for name in names if _DISCHARGE.search(name.strip())]
    charge = [name for name in names if _CHARGE.search(name.strip()) and not _DISCHARGE.search(name.strip())]
    charging, discharging = (states.is_in(chosen).fill_null(False).to_numpy() for chosen in (charge, discharge))
    return np.asarray(charging.astype(np.int8) - discharging)


class SignEvidence(NamedTuple):
    """The columns of a log that may show which way its current flows."""

    time_s: Array
    voltage_v: Array
    states: np.ndarray | None  # the `directions` of the state column
    steps: Array | None  # each row's step number
    counters_ah: Mapping[str, Array]  # those that count one direction only, by role


def charge_positive(current_a: Array, log: SignEvidence, context: ReadContext) -> Array:
    """The current [A] with charge positive.

    The first of these that speaks decides: the settings, a format that is signed, the state column, the table of
    steps, the counters, and the voltage's response.
    """
    if context.options.current_sign != "auto":
        return current_a if context.options.current_sign == "charge-positive" else 0.0 - current_a  # never -0.0
    if not (rest_a := MAX_REST_SHARE * max(float(current_a.max()), -float(current_a.min()))):
        return current_a
    sign = signs_beyond(current_a, rest_a)
    if context.signed:
        counters_agree = log.counters_ah and (_counted_directions(log.counters_ah) * sign).sum() > 0
        is_contrary = _runs(current_a, log, sign).all_contrary or _direction_of_leaps(current_a, log.voltage_v) < 0
        if is_contrary and not counters_agree:
            cause = "the voltage falls under positive current, but this format declares that as charge, so it was kept"
            context.warn("current-sign-unclear", cause, _SET_SIGN)
        return current_a
    if log.states is not None and (stated := np.count_nonzero(log.states * sign)):
        contradicted = np.count_nonzero(log.states * sign < 0)
        if not contradicted or (contradicted < _STATE_LAG_SHARE * stated and (sign < 0).any()):
            return current_a
        context.note("the sign of the current was taken from the state column")
        return np.where(log.states == 0, current_a, np.copysign(current_a, log.states)) + 0.0
    if context.steps_ah and not (sign < 0).any():
        signed_a = _signed_by_steps(log.time_s, current_a, log.voltage_v, context)
        if signed_a is not None:
            context.note("the sign of the current was taken from the table of steps")
            return signed_a
    if (signed_a := _by_counters(current_a, log, sign)) is None:
        return _by_voltage(current_a, log, sign, context)
    if signed_a is not current_a:
        context.note("the sign of the current was taken from the charge counters")
    return signed_a


def _by_counters(current_a: Array, log: SignEvidence, sign: np.ndarray) -> Array | None:
    """The current, signed as the counters of charge and discharge rise; None if they do not settle it."""
    if not log.counters_ah:
        return None
    counted = _counted_directions(log.counters_ah)
    if not (stated := np.count_nonzero(agreement := counted * sign)):
        return None
    contrary, unsigned = np.count_nonzero(agreement < 0) / stated, not sign.min() < 0 < sign.max()
    if not unsigned:
        if min(contrary, 1 - contrary) > _MAX_CONTRARY_SHARE:
            return None
        return current_a if contrary < 1 / 2 else 0.0 - current_a
    if not contrary and (len(log.counters_ah) > 1 or sign.min() < 0):
        return current_a
    signed_a = _signed_by_counters(log.time_s, current_a, counted, list(log.counters_ah))
    if len(log.counters_ah) == 1:  # some testers count every step under one such name
        runs = _runs(signed_a, log, np.abs(sign) * np.sign(signed_a))
        if runs.agreement_v.min(initial=0) < -_MAX_RECOVERY_V or runs.all_contrary:
            return None
    return current_a if np.array_equal(signed_a, current_a) else signed_a


class _Runs(NamedTuple):
    first: np.ndarray  # the first and last row of each run
    last: np.ndarray
    agreement_v: Array  # how far the voltage moved the way that the sign says; 0 where it proves nothing
    follows: np.ndarray  # whether the run carries on from the one before
    unsigned: bool

    @property
    def all_contrary(self) -> bool:
        return _outweighs(-self.agreement_v) and bool(self.agreement_v.any())


def _outweighs(agreement_v: Array) -> bool:
    return bool(-agreement_v[agreement_v < 0].sum() <= _MAX_CONTRARY_SHARE * agreement_v[agreement_v > 0].sum())


def _runs(current_a: Array, log: SignEvidence, sign: np.ndarray) -> _Runs:
    """The runs of a log, with the voltage's response to each."""
    unsigned, voltage_v = not sign.min() < 0 < sign.max(), log.voltage_v
    changes = sign[1:] != sign[:-1]
    if unsigned and log.steps is not None:
        changes |= log.steps[1:] != log.steps[:-1]
    first, last = runs_of(changes)
    first, last = first[sign[first] != 0], last[sign[first] != 0]
    start_v, earlier = voltage_v[np.maximum(first - 1, 0)], np.concatenate(([0], last[:-1]))
    response_v, between = voltage_v[last] - start_v, first - earlier - 1
    # A step to a weaker current of the same sign moves the voltage back, and proves nothing. After a short rest it
    # does so too, against its own first leap.
    turns_back = (between < _RELAXING_ROWS) & ((voltage_v[first] - start_v) * response_v < 0)
    follows = (np.arange(len(first)) > 0) & ((between == 0) | turns_back)
    weaker = np.abs(current_a[last]) < _WEAKER_SHARE * np.abs(current_a[earlier])
    recovers = follows & weaker & (sign[earlier] == sign[first]) & (np.abs(response_v) < _MAX_RECOVERY_V)
    agreement_v = np.where((np.abs(response_v) > _MIN_RESPONSE_V) & ~recovers, response_v * sign[first], 0)
    return _Runs(first, last, agreement_v, follows, unsigned)


def _direction_of_leaps(current_a: Array, voltage_v: Array) -> int:
    """+1 if the voltage mostly leaps with the current, -1 if against it, else 0. A car's short runs show no more."""
    change_a, change_v = np.diff(current_a), np.diff(voltage_v)
    large = (np.abs(change_a) > _LEAP_SHARE * np.abs(current_a).max()) & (np.abs(change_v) > _MIN_RESPONSE_V)
    votes = np.sign(change_a[large] * change_v[large])
    return int(np.sign(votes.sum())) if abs(votes.sum()) > _CLEAR_SIGMAS * np.sqrt(len(votes)) else 0


def _hides_reversal(voltage_v: Array, runs: _Runs) -> bool:
    """Whether the voltage goes far in both directions within the longest run."""
    if not len(runs.first):
        return False
    run = (runs.last - runs.first).argmax()
    run_v = voltage_v[runs.first[run] : runs.last[run] + 1 : 1 + (runs.last[run] - runs.first[run]) // _RUN_SAMPLES]
    rise_v, fall_v = (run_v - np.minimum.accumulate(run_v)).max(), (np.maximum.accumulate(run_v) - run_v).max()
    return bool(min(rise_v, fall_v) > _REVERSAL_SHARE * run_v.max())


def _by_voltage(current_a: Array, log: SignEvidence, sign: np.ndarray, context: ReadContext) -> Array:
    """The current, signed so that charging raises the voltage and discharging lowers it."""
    runs, voltage_v = _runs(current_a, log, sign), log.voltage_v
    if runs.unsigned and _hides_reversal(voltage_v, runs):
        cause = "the current has no sign, and the voltage both rises and falls with no rest between, so charge and"
        remedy = "Export the step, the state or the capacities too"
        context.warn("hidden-reversal", cause + " discharge cannot be told apart", remedy)
    if _outweighs(runs.agreement_v):
        return current_a
    leaps = 0 if runs.unsigned or runs.all_contrary else _direction_of_leaps(current_a, voltage_v)
    if leaps > 0:
        return current_a
    if runs.all_contrary or leaps < 0:
        cause = "the voltage falls under positive current, so the sign was turned: charge is positive"
        context.warn("current-sign-turned", cause)
        return 0.0 - current_a
    if not runs.unsigned or len(runs.first) >= _MAX_RUNS:
        context.warn("current-sign-unclear", "the voltage does not follow the sign of the current", _SET_SIGN)
        return current_a
    context.warn("current-unsigned", "the current has no sign; each step got the one that its voltage shows")
    current_a, turned = current_a.copy(), False
    for start, last, agreement_v, follows in zip(*runs[:4], strict=True):
        # A run without a clear response keeps the direction of the run that it follows.
        turned = agreement_v < 0 or (agreement_v == 0 and turned and follows)
        if turned:
            current_a[start : last + 1] *= -1
    return current_a


def _counted_directions(counters_ah: Mapping[str, Array]) -> np.ndarray:
    """For each row: +1 if the charge counter rose, -1 if the discharge counter did, and 0 if neither or both."""
    counted = np.zeros(len(next(iter(counters_ah.values()))), dtype=np.int8)
    for role, counter_ah in counters_ah.items():
        size_ah = np.abs(counter_ah)
        counted[1:] += np.int8(DIRECTIONS[role]) * (size_ah[1:] > size_ah[:-1])
    return counted


def _signed_by_counters(time_s: Array, current_a: Array, counted: np.ndarray, roles: Sequence[str]) -> Array:
    """An unsigned current with the signs of `_counted_directions`, also between the ticks of a coarse counter."""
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


def _signed_by_steps(time_s: Array, current_a: Array, voltage_v: Array, context: ReadContext) -> Array | None:
    """An unsigned current with the signs of the file's table of steps; None if that table does not fit the log."""
    size_a, declared_ah = np.abs(current_a), np.cumsum(np.abs(steps_ah := context.steps_ah))
    rows_ah = size_a * np.diff(time_s, prepend=time_s[0]) / 3600
    passed_ah, signs = np.cumsum(rows_ah), np.sign(steps_ah)
    slack_ah = _STEP_ROUNDING_AH * len(steps_ah) + rows_ah.max()
    if abs(passed_ah[-1] - declared_ah[-1]) > _COUNTER_TOLERANCE * declared_ah[-1] + slack_ah:
        _warn_of_mismatch(float(passed_ah[-1]), float(declared_ah[-1]), "table of steps", context)
        return None
    signed_a, start, error_ah = signs[0] * size_a, 0, 0.0
    for step in np.flatnonzero(signs[1:] != signs[:-1]).tolist():
        off_ah = np.abs(passed_ah - declared_ah[step] - error_ah)
        near = np.flatnonzero(off_ah <= _REVERSAL_SLACK * (declared_ah[step] - passed_ah[start]) + slack_ah)
        if not len(near := near[near > start]):
            return None
        if len(rests := near[size_a[near] == 0]):
            start = int(rests[off_ah[rests].argmin()])
        else:  # the voltage leaps where the current reverses
            start = int(near[(signs[step + 1] * (voltage_v[near] - voltage_v[near - 1])).argmax()])
        error_ah = passed_ah[start - 1] - declared_ah[step]
        signed_a[start:] = signs[step + 1] * size_a[start:]
    context.rows_close_intervals = bool(abs(passed_ah[-1] - declared_ah[-1]) <= _STEP_ROUNDING_AH * len(steps_ah))
    return np.asarray(signed_a + 0.0)


def check_counters(time_s: Array, current_a: Array, counters_ah: Mapping[str, Array], context: ReadContext) -> None:
    """Warn if current × time differs from the tester's counters, which are given by role."""
    has_both = counters_ah.keys() >= DIRECTIONS.keys()
    roles = [*DIRECTIONS] if has_both else [min(counters_ah, key=DIRECTIONS.__contains__)]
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
        _warn_of_mismatch(scale * integral_ah, scale * counted_ah, "counter", context)


def _warn_of_mismatch(integral_ah: float, counted_ah: float, source: str, context: ReadContext) -> None:
    cause = "current × time gives {integral_ah:.4g} Ah where the file's own " + source + " gives {counted_ah:.4g} Ah"
    remedy = "Check the units of current and time"
    context.warn("counter-disagrees", cause, remedy, integral_ah=integral_ah, counted_ah=counted_ah)
