"""Faulty voltage sensors, and cells that collapse, in the log of a string."""

from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Mask
from cellsift.core.records import StringLog, median_cell_v

_MOVED_V = 0.03  # when the string moves this far, no sound cell stands still
_COLLAPSED = 0.45  # of the usual voltage: about 1.5 V for LFP and 1.7 V for NMC


def sensor_faults(log: StringLog) -> list[str | None]:
    """For each cell `sensor-dead`, `sensor-stuck` or None."""
    voltage_v = log.voltage_v[:: max(1, len(log.time_s) // 2000)]
    string_v = median_cell_v(voltage_v)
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


def collapsed(log: StringLog) -> Mask:
    """The cells that the others drove far below any cut-off. One low reading alone may be a sensor's slip."""
    level_v = np.nanmedian(median_cell_v(log.voltage_v[:: max(1, len(log.time_s) // 2000)]))
    rows = 1 + np.flatnonzero((log.voltage_v[1:] < _COLLAPSED * level_v).any(axis=1))
    if not len(rows):
        return np.zeros(len(log.cell_ids), dtype=bool)
    low = (log.voltage_v[rows] < _COLLAPSED * level_v) & (log.voltage_v[rows - 1] < 0.8 * level_v)
    # When all fall together, the string was unplugged.
    return np.asarray(low[median_cell_v(log.voltage_v[rows]) > 0.6 * level_v].any(axis=0))


def without_faults(log: StringLog, faults: list[str | None]) -> StringLog:
    """The log with nothing where a sensor cannot be believed."""
    if not any(faults):
        return log
    return replace(log, voltage_v=np.where([fault is None for fault in faults], log.voltage_v, np.nan))
