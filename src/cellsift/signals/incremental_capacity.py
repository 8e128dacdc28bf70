"""Incremental capacity, dQ/dV: the charge that a cell takes or gives per volt. Its peaks are the curve's plateaus."""

import numpy as np

from cellsift.core.arrays import Array

GRID_POINTS, GRID_QUANTILES = 500, (0.002, 0.998)  # our own choice: the steep ends hold hardly any charge


def incremental_capacity(voltage_v: Array, charge_ah: float, smoothing_v: float) -> tuple[Array, Array]:
    """The smoothed dQ/dV of cells that all passed the same charge.

    The charge is binned by the voltage at which it passed, so noise is never differentiated. The bins are smoothed
    with a Gaussian kernel, normalised within each cell's range, so that a curve that ends on a peak does not fall.

    Parameters
    ----------
    voltage_v
        A row for each cell, at equal steps of charge [V].
    charge_ah
        The charge passed over a whole row [Ah].
    smoothing_v
        The kernel's standard deviation [V].

    Returns
    -------
    grid_v
        Evenly spaced voltages [V].
    dq_dv
        A row for each cell [Ah/V]. It is NaN outside the cell's range of voltage.
    """
    low_v, high_v = np.nanquantile(voltage_v, GRID_QUANTILES)
    grid_v = np.linspace(low_v - smoothing_v, high_v + smoothing_v, GRID_POINTS)
    step_v = grid_v[1] - grid_v[0]
    edges_v = np.append(grid_v, grid_v[-1] + step_v) - step_v / 2
    kernel = np.exp(-0.5 * (np.subtract.outer(grid_v, grid_v) / max(smoothing_v, step_v)) ** 2)
    passed_ah = (np.arange(voltage_v.shape[1]) + 0.5) * charge_ah / voltage_v.shape[1]
    dq_dv = np.full((len(voltage_v), GRID_POINTS), np.nan)
    for row in np.flatnonzero(np.isfinite(voltage_v).all(axis=1)):
        sorted_v = np.sort(voltage_v[row])
        covered_v = np.diff(np.clip(edges_v, sorted_v[0], sorted_v[-1]))
        smoothed = kernel @ np.diff(np.interp(edges_v, sorted_v, passed_ah)) / np.maximum(kernel @ covered_v, 1e-12)
        dq_dv[row] = np.where(covered_v > 0, smoothed, np.nan)
    return grid_v, dq_dv
