"""Faulty voltage sensors, and cells that collapse, in the log of a string."""

from dataclasses import replace

import numpy as np

from cellsift.core.records import StringLog, median_cell_v

_MOVED_V = 0.03  # when the string moves this far, no sound cell stands still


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


def without_faults(log: StringLog, faults: list[str | None]) -> StringLog:
    """The log with nothing where a sensor cannot be believed."""
    if not any(faults):
        return log
    return replace(log, voltage_v=np.where([fault is None for fault in faults], log.voltage_v, np.nan))
