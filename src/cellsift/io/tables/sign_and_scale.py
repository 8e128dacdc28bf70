"""Check and mend the sign of the current and the scale of the voltage."""

import re

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.settings import ReadOptions
from cellsift.io.remarks import Remarks

_DISCHARGE = re.compile(r"^d$|dis|dch|dsg|^d-c|entlad|décharge|放电", re.IGNORECASE)
_CHARGE = re.compile(r"^c$|^cha|^c-c|charg|chg|^lad|充电", re.IGNORECASE)
_MOST_RUNS = 20_000


def direction_of(state: str) -> int:
    """+1 for a state that says charge, -1 for discharge, else 0."""
    return -1 if _DISCHARGE.search(state.strip()) else int(bool(_CHARGE.search(state.strip())))


def directions(states: pl.Series) -> np.ndarray:
    known = {state: direction_of(state) for state in states.drop_nulls().unique().cast(pl.String)}
    charging, discharging = (
        states.is_in([s for s, d in known.items() if d == sign]).fill_null(False) for sign in (1, -1)
    )
    return np.asarray(charging.to_numpy().astype(np.int8) - discharging.to_numpy())


def in_volts(voltage: Array, header: str, stated: bool, remarks: Remarks) -> Array:
    """No cell, and no module, has hundreds of volts."""
    sample = voltage[:: max(1, len(voltage) // 200)]
    sample = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    if len(sample) and np.sort(sample)[len(sample) // 2] > 1000:
        remarks.warn(
            f"'{header.strip()}' holds thousands{', which cannot be volts' if stated else ''}; "
            "it was read as millivolts"
        )
        return voltage / 1000
    return voltage


def charge_positive(
    current_a: Array,
    voltage_v: Array,
    states: np.ndarray | None,
    steps: Array | None,
    options: ReadOptions,
    remarks: Remarks,
) -> Array:
    """The current with charge positive: by the settings, else by the state column, else by the voltage's response."""
    if options.current_sign != "auto":
        return current_a if options.current_sign == "charge-positive" else 0.0 - current_a
    peak = max(float(current_a.max()), -float(current_a.min()))
    if peak == 0:
        return current_a
    sign = (current_a > 0.04 * peak).astype(np.int8) - (current_a < -0.04 * peak)
    if states is not None and (stated := int(np.count_nonzero(states * sign))):
        against = states * sign < 0
        if np.count_nonzero(against) < 0.02 * stated and (sign < 0).any():
            return current_a
        if against.any():
            remarks.note("the sign of the current was taken from the state column")
            return np.where(states == 0, current_a, np.copysign(current_a, states)) + 0.0
        return current_a
    return _by_voltage(current_a, voltage_v, sign, steps, remarks)


def _by_voltage(current_a: Array, voltage_v: Array, sign: np.ndarray, steps: Array | None, remarks: Remarks) -> Array:
    """Charging raises the voltage above where it stood, and discharging lowers it."""
    one_sign = not ((sign < 0).any() and (sign > 0).any())
    changes = sign[1:] != sign[:-1]
    if one_sign and steps is not None:
        changes |= steps[1:] != steps[:-1]
    first = np.concatenate(([0], np.flatnonzero(changes) + 1))
    last = np.append(first[1:] - 1, len(sign) - 1)
    first, last = first[sign[first] != 0], last[sign[first] != 0]
    moved_v = voltage_v[last] - voltage_v[np.maximum(first - 1, 0)]
    # A step to a weaker current of the same sign moves the voltage back, and proves nothing.
    weaker = (
        (first > 0) & (sign[first - 1] == sign[first]) & (np.abs(current_a[last]) < 0.8 * np.abs(current_a[first - 1]))
    )
    weaker &= np.abs(moved_v) < 0.15
    agreement = np.where((np.abs(moved_v) > 0.003) & ~weaker, moved_v * sign[first], 0)
    right, wrong = agreement[agreement > 0].sum(), -agreement[agreement < 0].sum()
    if wrong <= 0.1 * right:
        return current_a
    if right <= 0.1 * wrong:
        remarks.warn("the voltage falls under positive current, so the sign was turned: charge is positive")
        return 0.0 - current_a
    if one_sign and len(first) < _MOST_RUNS:
        remarks.warn("the current has no sign; each step got the one that its voltage shows")
        current_a = current_a.copy()
        turned = False
        for i, (start, stop) in enumerate(zip(first, last + 1, strict=True)):
            follows = i > 0 and last[i - 1] + 1 == start
            turned = agreement[i] < 0 or (agreement[i] == 0 and follows and turned)
            if turned:
                current_a[start:stop] *= -1
        return current_a
    remarks.warn("the voltage does not follow the sign of the current; check it, and set read.current_sign")
    return current_a


def check_counter(time_s: Array, current_a: Array, counters_ah: list[Array], remarks: Remarks) -> None:
    """Compare current × time with the file's own counters, on the first million rows."""
    time_s, current_a = time_s[:1_000_000], current_a[:1_000_000]
    sizes = [np.abs(np.nan_to_num(counter[:1_000_000])) for counter in counters_ah]
    steady = np.abs(np.diff(current_a)) < 0.2 * np.abs(current_a[1:])
    for size in sizes:
        steady &= size[1:] >= 0.5 * size[:-1]  # counters are reset between steps
    moves = np.sum([np.abs(np.diff(size)) for size in sizes], axis=0)[steady]
    counted_ah = float(moves.sum())
    own_ah = float((np.abs(current_a[1:] + current_a[:-1]) / 7200 * np.diff(time_s))[steady].sum())
    if counted_ah == 0:
        return
    digit_ah = float(moves[moves > 0].min()) if (moves == 0).any() else 0.0
    if abs(own_ah - counted_ah) > 0.05 * counted_ah + 2 * digit_ah:
        remarks.warn(
            f"current × time gives {own_ah:.4g} Ah where the file's own counter gives {counted_ah:.4g} Ah; "
            "check the units of current and time"
        )
