"""Logs of a pack's balance taps, where each voltage is the sum of the cells up to that tap."""

import numpy as np

from cellsift.core.arrays import Array, thinned
from cellsift.io.remarks import Remarks
from cellsift.io.tables.columns.voltages import MAX_CELL_V, MAX_LIKE_RATIO, MAX_VOLTAGE_V, MIN_CELL_V, MIN_LIKE_RATIO


def from_taps(voltage_v: Array, remarks: Remarks) -> Array:
    """Each cell's own voltage, if the columns climb or fall by one cell each; else the voltages as they are."""
    sample = thinned(voltage_v).T
    typical = np.array([np.median(column[column > 0]) if (column > 0).any() else 0.0 for column in sample])
    for order in (slice(None), slice(None, None, -1)):
        if _are_taps(typical[order]):
            cause = "the voltages rise by one cell from column to column, as at balance taps, so each cell's was taken"
            remedy = "Check the cells with a meter: an error at one tap shows in two cells"
            remarks.warn("balance-taps", cause + " as the difference of two", remedy)
            taps_v = np.where(voltage_v > 0, voltage_v, np.nan)[:, order]
            return np.diff(taps_v, axis=1, prepend=0).round(9)[:, order]
    return voltage_v


def _are_taps(typical: Array) -> bool:
    """Whether most steps are alike, and they add up to more than a cell. Two modules may differ by half."""
    if len(live := np.flatnonzero(typical)) < 2:
        return False
    taps_v = typical[live] / (1000 if np.median(typical[live]) > MAX_VOLTAGE_V else 1)
    steps_v = np.diff(taps_v, prepend=0) / np.diff(live, prepend=-1)
    step_v = np.median(steps_v)
    even = np.count_nonzero((steps_v > MIN_LIKE_RATIO * step_v) & (steps_v < MAX_LIKE_RATIO * step_v))
    plausible = step_v > MIN_CELL_V and taps_v[-1] > MAX_CELL_V and (len(live) > 2 or step_v < MAX_CELL_V)
    return bool(plausible and 2 * even > len(live))
