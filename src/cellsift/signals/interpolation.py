"""Interpolation for many cells at once."""

import numpy as np

from cellsift.core.arrays import Array


def fill_dropouts(time_s: Array, voltage_v: Array) -> Array:
    """A column for each cell, with straight lines across the readings that dropped out. A dead sensor stays NaN."""
    missing = np.isnan(voltage_v)
    gappy = np.flatnonzero(missing.any(axis=0) & (missing.mean(axis=0) < 0.5))
    if not missing.any():
        return voltage_v
    whole = voltage_v.copy()
    whole[:, missing.mean(axis=0) >= 0.5] = np.nan
    for cell in gappy:
        read = ~missing[:, cell]
        whole[:, cell] = np.interp(time_s, time_s[read], voltage_v[read, cell])
    return whole


def interpolate_columns(at: Array, x: Array, columns: Array) -> Array:
    """A row for each of the `columns`, which share `x`, with its values `at` these places; NaN beyond the last."""
    position = np.interp(at, x, np.arange(len(x)))
    below = np.minimum(position.astype(np.intp), max(len(x) - 2, 0))
    above = np.minimum(below + 1, len(x) - 1)
    values = columns[below] + (columns[above] - columns[below]) * (position - below)[:, None]
    return np.ascontiguousarray(np.where((at <= x[-1] + 1e-6)[:, None], values, np.nan).T)


def interpolate_rows(at: Array, x: Array, y: Array) -> Array:
    """Row by row, like `np.interp`. Each of `at` and `x` is one row for all, or a row for each row of `y`."""
    at, x = np.broadcast_to(at, (len(y), at.shape[-1])), np.broadcast_to(x, y.shape)
    below = np.column_stack([np.clip((x <= column[:, None]).sum(axis=1) - 1, 0, x.shape[1] - 2) for column in at.T])
    x0, x1, y0, y1 = (np.take_along_axis(values, below + ahead, axis=1) for values in (x, y) for ahead in (0, 1))
    share = np.clip(np.where(x1 > x0, (at - x0) / np.where(x1 > x0, x1 - x0, 1), at >= x1), 0, 1)
    return np.asarray(y0 + (y1 - y0) * share)
