"""Interpolation for many cells at once."""

import numpy as np

from cellsift.core.arrays import Array

DEAD_SENSOR_FRACTION = 0.5  # of its readings are missing; our own choice: more would be made up than was read


def fill_dropouts(time_s: Array, voltage_v: Array) -> Array:
    """The voltages, a column for each cell, interpolated where they are NaN. A column half missing is all NaN."""
    if not (missing := np.isnan(voltage_v)).any():
        return voltage_v
    dead, filled_v = missing.mean(axis=0) >= DEAD_SENSOR_FRACTION, voltage_v.copy()
    filled_v[:, dead] = np.nan
    for cell in np.flatnonzero(missing.any(axis=0) & ~dead):
        read = ~missing[:, cell]
        filled_v[:, cell] = np.interp(time_s, time_s[read], voltage_v[read, cell])
    return filled_v


def interpolate_columns(at: Array, x: Array, columns: Array) -> Array:
    """Like `np.interp(at, x, column)` for each column, with a row for each. It is NaN beyond the end of `x`."""
    position = np.interp(at, x, np.arange(len(x)))
    below = np.minimum(position.astype(np.intp), max(len(x) - 2, 0))
    above = np.minimum(below + 1, len(x) - 1)
    values = columns[below] + (columns[above] - columns[below]) * (position - below)[:, None]
    return np.ascontiguousarray(np.where((at <= x[-1] + 1e-6)[:, None], values, np.nan).T)


def interpolate_rows(at: Array, x: Array, y: Array) -> Array:
    """Like `np.interp(at, x, row)` for each row of `y`. `at` and `x` are one row for all, or have a row for each."""
    at, x = np.broadcast_to(at, (len(y), at.shape[-1])), np.broadcast_to(x, y.shape)
    below = np.column_stack([np.clip((x <= column[:, None]).sum(axis=1) - 1, 0, x.shape[1] - 2) for column in at.T])
    x0, x1, y0, y1 = (np.take_along_axis(values, below + ahead, axis=1) for values in (x, y) for ahead in (0, 1))
    share = np.clip(np.where(x1 > x0, (at - x0) / np.where(x1 > x0, x1 - x0, 1), at >= x1), 0, 1)
    return np.asarray(y0 + (y1 - y0) * share)
