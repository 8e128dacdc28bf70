"""Single readings that nothing else in the log bears out. Each gets its neighbours' value, with a warning.

A real pulse shows in both current and voltage, even if it lasts one row. A fault of the logger shows in only one.
The thresholds are our own choice, for the reason beside each.
"""

import numpy as np

from cellsift.core.arrays import Array, Indices, thinned
from cellsift.io.context import ReadContext

_MIN_ROWS = 10  # fewer do not show what is usual
_MAX_STRAYS, _MAX_STRAY_SHARE = 3, 0.01  # more than both of these are how the load behaves
_MAX_BURST_SHARE = 0.001  # of the rows: with more leaps than this, the current is not a regulated one
_MIN_STRAY_A = 0.001  # less is a tester's noise, which `signals.steps` takes for a rest
_JUMP_SHARE = 0.2  # of the current that the log holds for two rows: a smaller jump changes no step
_FAR_BEYOND = 3  # times that current: such a reading is in doubt even amid a changing load
_STEADY_SHARE = 0.1  # of a jump: neighbours that differ by less agree
_MIN_RESPONSE_SHARE = 0.2  # of what the log's other steps predict: a voltage that moves less did not follow
_NOISE_SHARE = 0.0005  # of the voltage, about 2 mV: a sensor's last digit
_SPIKE_SHARE = 0.04  # of the voltage, about 0.15 V: no cell goes so far and back under a steady current
_SMOOTH_SHARE = 0.25  # of a spike: around the knee of a curve the neighbours differ by more
_MAX_CHARGED_V = 4.5  # above any lithium-ion cell's limit of charge
_SAME_CURRENT_SHARE = 0.05  # a regulated current stays within this
_SAMPLE_ROWS = 20  # enough to show the size of the voltage
_CAUSE = (
    "a stray {what} in {rows:#row}, first {value:g} {unit} at {time_s:,.0f} s, does not show in the {other}, and was"
    " replaced by its neighbours' value"
)


def without_stray_currents(time_s: Array, current_a: Array, voltage_v: Array, context: ReadContext) -> Array:
    """The current without the jumps of one row that the voltage does not follow."""
    if len(current_a) < _MIN_ROWS or not len(rows := _lone_currents(current_a)):
        return current_a
    before, after = _neighbours(rows, len(current_a))
    jump_a = np.abs(current_a[rows] - (current_a[before] + current_a[after]) / 2)
    response_v = np.abs(_beyond(voltage_v[rows], voltage_v[before], voltage_v[after]))
    noise_v = _NOISE_SHARE * np.abs(voltage_v[rows])
    corrected_a = current_a.copy()
    corrected_a[rows] = current_a[before]
    expected_v = _resistance_ohm(corrected_a, voltage_v) * jump_a
    rows = rows[response_v < np.maximum(_MIN_RESPONSE_SHARE * expected_v, noise_v)]
    if not 0 < len(rows) <= max(_MAX_STRAYS, _MAX_STRAY_SHARE * len(current_a)):
        return current_a
    facts = {"rows": len(rows), "value": current_a[rows[0]], "time_s": time_s[rows[0]]}
    context.warn("stray-current", _CAUSE, what="current", unit="A", other="voltage", **facts)
    corrected_a, (before, after) = current_a.copy(), _neighbours(rows, len(current_a))
    # At the edge of a step, the voltage tells to which side the row belongs.
    nearer = np.abs(voltage_v[rows] - voltage_v[before]) <= np.abs(voltage_v[rows] - voltage_v[after])
    corrected_a[rows] = current_a[np.where(nearer, before, after)]
    return corrected_a


def _lone_currents(current_a: Array) -> Indices:
    """The rows whose current leaps out of a steady load, or far beyond all that the log holds for two rows."""
    sample_a = np.abs(thinned(current_a))
    usual_a = float(np.minimum(sample_a[1:], sample_a[:-1]).max())
    rows = _jumps(current_a, max(_JUMP_SHARE * usual_a, _MIN_STRAY_A))[0]
    if not len(rows):
        return rows
    size_a = np.abs(current_a)
    held_a = np.minimum(size_a[1:], size_a[:-1]).max()
    before, after = _neighbours(rows, len(current_a))
    jump_a = np.abs(_beyond(current_a[rows], current_a[before], current_a[after]))
    around_a = current_a.take(rows[:, None] + np.array([-2, -1, 1, 2]), mode="clip")  # so the ends are never steady
    steady = np.ptp(around_a, axis=1) < _SAME_CURRENT_SHARE * jump_a
    # A car draws many short bursts, and its BMS may read the voltages a moment later.
    steady &= np.count_nonzero(jump_a > _JUMP_SHARE * held_a) <= _MAX_STRAYS + _MAX_BURST_SHARE * len(current_a)
    inner = (rows > 0) & (rows < len(current_a) - 1)
    far = (size_a[rows] > _FAR_BEYOND * held_a) & (inner | (held_a > 0))
    return np.asarray(rows[(jump_a > _JUMP_SHARE * held_a) & (steady | far)])


def _resistance_ohm(current_a: Array, voltage_v: Array) -> float:
    """How far the voltage moves with the larger changes of current; 0 if there are none."""
    change_a = np.abs(np.diff(current_a))
    rows = np.flatnonzero(change_a > max(change_a.max() / 2, _JUMP_SHARE * np.abs(current_a).max()))
    ohms = np.abs(voltage_v[rows + 1] - voltage_v[rows]) / change_a[rows]
    ohms = ohms[np.isfinite(ohms)]
    return float(np.quantile(ohms, 0.5, method="lower")) if len(ohms) else 0.0


def without_stray_voltages(time_s: Array, current_a: Array, voltage_v: Array, context: ReadContext) -> Array:
    """The voltage of a cell, or of each cell of a string, without the spikes of one row that no current explains."""
    if len(time_s) < _MIN_ROWS:
        return voltage_v
    cells_v = voltage_v.reshape(len(time_s), -1)
    sample_v = thinned(cells_v, _SAMPLE_ROWS).ravel()
    if not len(sample_v := np.sort(sample_v[sample_v > 0])):
        return voltage_v
    rows, cells = _jumps(cells_v, _SPIKE_SHARE * float(sample_v[len(sample_v) // 2]))
    if not len(rows):
        return voltage_v
    before, after = _neighbours(rows, len(time_s))
    spike_v, before_v, after_v = (cells_v[at, cells] for at in (rows, before, after))
    jump_v, load_a = _beyond(spike_v, before_v, after_v), current_a[rows]
    rise_a = np.sign(jump_v) * (load_a - current_a[[before, after]])
    driven = (rise_a > _SAME_CURRENT_SHARE * np.abs(load_a)).any(axis=0)
    smooth = (np.abs(after_v - before_v) < _SMOOTH_SHARE * np.abs(jump_v)) & (before != after)
    outer_v = cells_v[np.maximum(rows - 2, 0), cells], cells_v[np.minimum(rows + 2, len(time_s) - 1), cells]
    smooth &= np.fmin(np.abs(outer_v[0] - before_v), np.abs(outer_v[1] - after_v)) < _SMOOTH_SHARE * np.abs(jump_v)
    if cells_v.shape[1] > 2:  # a BMS may log a load's current a row later than its voltages, but all cells feel it
        shared_v = np.nanmedian(cells_v[rows] - cells_v[before], axis=1)
        smooth &= np.abs(shared_v) < _STEADY_SHARE * np.abs(jump_v)
    impossible = (spike_v > _MAX_CHARGED_V) & (np.maximum(before_v, after_v) < _MAX_CHARGED_V)
    stray = (smooth & ~driven) | (impossible & ~(driven & (load_a > 0)))
    # A cell that does it again and again has a fault, or its wiring has, and that must stay in sight.
    stray &= np.bincount(cells, stray)[cells] <= max(_MAX_STRAYS, _MAX_STRAY_SHARE * len(time_s))
    if not stray.any():
        return voltage_v
    facts = {"rows": len(set(rows[stray])), "value": spike_v[stray][0], "time_s": time_s[rows[stray][0]]}
    remedy = "If it happens again, check the contacts"
    context.warn("stray-voltage", _CAUSE, remedy, what="voltage", unit="V", other="current", **facts)
    nearer = np.nan_to_num(np.abs(rise_a[0]) - np.abs(rise_a[1]))  # the neighbour under the same load counts
    corrected_v = cells_v.copy()
    values_v = np.select([nearer < 0, nearer > 0], [before_v, after_v], (before_v + after_v) / 2)
    corrected_v[rows[stray], cells[stray]] = values_v[stray]
    return corrected_v.reshape(voltage_v.shape)


def _jumps(values: Array, limit: float) -> tuple[Indices, Indices]:
    """The rows and columns of the values that lie beyond both their neighbours by more than `limit`."""
    values = values.reshape(len(values), -1)
    large = np.ones((len(values) + 1, values.shape[1]), dtype=bool)  # for each change, from before the first row on
    large[1:-1] = np.abs(values[1:] - values[:-1]) > limit
    # Such a value has a large change on both sides, and the edge of a step on only one.
    rows, columns = np.divmod(np.flatnonzero(large[:-1] & large[1:]), values.shape[1])
    if not len(rows):
        return rows, columns
    before, after = _neighbours(rows, len(values))
    lone = np.abs(_beyond(values[rows, columns], values[before, columns], values[after, columns])) > limit
    return rows[lone], columns[lone]


def _neighbours(rows: Indices, length: int) -> tuple[Indices, Indices]:
    """The row before and the row after. At either end, the only neighbour stands for both."""
    return np.abs(rows - 1), np.where(rows + 1 < length, rows + 1, rows - 1)


def _beyond(values: Array, before: Array, after: Array) -> Array:
    """How far each value lies above (positive) or below both its neighbours; 0 if it lies between them."""
    return values - np.minimum(np.maximum(values, np.minimum(before, after)), np.maximum(before, after))
