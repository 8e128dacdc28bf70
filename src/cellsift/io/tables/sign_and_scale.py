"""Check and correct the sign of the current and the scale of the voltage.

A run is a stretch of rows under load in one direction. The thresholds are our own choice.
"""

import re

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.io.remarks import ReadContext, Remarks

_DISCHARGE = re.compile(r"^d$|dis|dch|dsg|^d-c|entlad|décharge|放电", re.IGNORECASE)
_CHARGE = re.compile(r"^c$|^cha|^c-c|charg|chg|^lad|充电", re.IGNORECASE)
MAX_VOLTAGE_V = 1000  # no cell or module has more, so a larger number is in millivolts
_REST_SHARE = 0.04  # a current below this share of the peak is a sensor's offset
_STATE_LAG_SHARE = 0.02  # the state may contradict the current in so many rows, as it lags at the edges of steps
_MIN_RESPONSE_V = 0.003  # a smaller change of voltage over a run is noise
_WEAKER_SHARE, _MAX_RECOVERY_V = 0.8, 0.15  # after a step down to this share of the current, the voltage recovers
_MAX_CONTRARY_SHARE = 0.1  # the sign is clear if the responses against it add up to under this share of those for it
_MAX_RUNS = 20_000  # a log with more runs is noise around zero, and is not signed run by run
_STEADY_SHARE = 0.2  # the current is steady if it changes by less from one row to the next
_COUNTER_RESET_SHARE = 0.5  # a counter that falls below this share of its last value was reset
_COUNTER_TOLERANCE = 0.05  # a wrong unit is far beyond this, and coarse sampling within it


def directions(states: pl.Series) -> np.ndarray:
    """For each field of a tester's state column: +1 if it says charge, -1 if discharge, else 0."""
    names = states.drop_nulls().unique().cast(pl.String).to_list()
    discharge = [name for name in names if _DISCHARGE.search(name.strip())]
    charge = [name for name in names if _CHARGE.search(name.strip()) and not _DISCHARGE.search(name.strip())]
    charging, discharging = (states.is_in(chosen).fill_null(False).to_numpy() for chosen in (charge, discharge))
    return np.asarray(charging.astype(np.int8) - discharging)


def holds_millivolts(voltage: Array) -> bool:
    """Whether the median reading is too large to be in volts."""
    sample = voltage[:: max(1, len(voltage) // 200)]
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    return bool(len(sample) and np.sort(sample)[len(sample) // 2] > MAX_VOLTAGE_V)


def in_volts(voltage: Array, header: str, unit_stated: bool, remarks: Remarks) -> Array:
    """The voltage in volts, with a warning if it turns out to have been in millivolts."""
    if not holds_millivolts(voltage):
        return voltage
    cause = "{header:quoted} holds thousands" + (", which cannot be volts" if unit_stated else "")
    remarks.warn("millivolts", cause + "; it was read as millivolts", header=header.strip())
    return voltage / 1000


def charge_positive(
    current_a: Array, voltage_v: Array, states: np.ndarray | None, steps: Array | None, context: ReadContext
) -> Array:
    """The current with charge positive: by the settings, else by the state column, else by the voltage's response.

    Parameters
    ----------
    current_a, voltage_v
        The current as logged [A], which may be unsigned, and the voltage [V].
    states
        The `directions` of the state column, if the log has one.
    steps
        Each row's step number, if the log has one.
    context
        The settings, and where a correction is reported.
    """
    if context.options.current_sign != "auto":
        return current_a if context.options.current_sign == "charge-positive" else 0.0 - current_a  # never -0.0
    if not (rest_a := _REST_SHARE * max(float(current_a.max()), -float(current_a.min()))):
        return current_a
    sign = (current_a > rest_a).astype(np.int8) - (current_a < -rest_a)
    if states is None or not (stated := np.count_nonzero(states * sign)):
        return _by_voltage(current_a, voltage_v, sign, steps, context)
    contradicted = np.count_nonzero(states * sign < 0)
    if not contradicted or (contradicted < _STATE_LAG_SHARE * stated and (sign < 0).any()):
        return current_a
    context.note("the sign of the current was taken from the state column")
    return np.where(states == 0, current_a, np.copysign(current_a, states)) + 0.0


def _by_voltage(current_a: Array, voltage_v: Array, sign: np.ndarray, steps: Array | None, remarks: Remarks) -> Array:
    """The current, signed so that charging raises the voltage and discharging lowers it."""
    unsigned = not ((sign < 0).any() and (sign > 0).any())
    changes = sign[1:] != sign[:-1]
    if unsigned and steps is not None:
        changes |= steps[1:] != steps[:-1]
    first = np.concatenate(([0], np.flatnonzero(changes) + 1))
    last = np.append(first[1:] - 1, len(sign) - 1)
    first, last = first[sign[first] != 0], last[sign[first] != 0]  # the first and last row of each run
    response_v = voltage_v[last] - voltage_v[np.maximum(first - 1, 0)]
    # A step to a weaker current of the same sign moves the voltage back, and proves nothing.
    weaker = np.abs(current_a[last]) < _WEAKER_SHARE * np.abs(current_a[first - 1])
    recovers = weaker & (first > 0) & (sign[first - 1] == sign[first]) & (np.abs(response_v) < _MAX_RECOVERY_V)
    agreement_v = np.where((np.abs(response_v) > _MIN_RESPONSE_V) & ~recovers, response_v * sign[first], 0)
    for_v, against_v = agreement_v[agreement_v > 0].sum(), -agreement_v[agreement_v < 0].sum()
    if against_v <= _MAX_CONTRARY_SHARE * for_v:
        return current_a
    if for_v <= _MAX_CONTRARY_SHARE * against_v:
        cause = "the voltage falls under positive current, so the sign was turned: charge is positive"
        remarks.warn("current-sign-turned", cause)
        return 0.0 - current_a
    if not unsigned or len(first) >= _MAX_RUNS:
        cause = "the voltage does not follow the sign of the current"
        remarks.warn("current-sign-unclear", cause, "Check it, and set {@read.current_sign}")
        return current_a
    remarks.warn("current-unsigned", "the current has no sign; each step got the one that its voltage shows")
    current_a, turned = current_a.copy(), False
    for i, (start, stop) in enumerate(zip(first, last + 1, strict=True)):
        # A run without a clear response keeps the direction of the run that it directly follows.
        turned = agreement_v[i] < 0 or (agreement_v[i] == 0 and turned and last[i - 1] + 1 == start)
        if turned:
            current_a[start:stop] *= -1
    return current_a


def check_counter(time_s: Array, current_a: Array, counters_ah: list[Array], remarks: Remarks) -> None:
    """Warn if current × time differs from the tester's charge counters, over the first million rows."""
    time_s, current_a = time_s[:1_000_000], current_a[:1_000_000]
    counters_ah = [np.abs(np.nan_to_num(counter_ah[:1_000_000])) for counter_ah in counters_ah]
    steady = np.abs(np.diff(current_a)) < _STEADY_SHARE * np.abs(current_a[1:])
    for counter_ah in counters_ah:
        steady &= counter_ah[1:] >= _COUNTER_RESET_SHARE * counter_ah[:-1]
    increments_ah = np.sum([np.abs(np.diff(counter_ah)) for counter_ah in counters_ah], axis=0)[steady]
    if not (counted_ah := float(increments_ah.sum())):
        return
    integral_ah = float((np.abs(current_a[1:] + current_a[:-1]) / 7200 * np.diff(time_s))[steady].sum())
    resolution_ah = float(increments_ah[increments_ah > 0].min()) if (increments_ah == 0).any() else 0.0
    if abs(integral_ah - counted_ah) > _COUNTER_TOLERANCE * counted_ah + 2 * resolution_ah:
        cause = "current × time gives {integral_ah:.4g} Ah where the file's own counter gives {counted_ah:.4g} Ah"
        remedy = "Check the units of current and time"
        remarks.warn("counter-disagrees", cause, remedy, integral_ah=integral_ah, counted_ah=counted_ah)
