"""What Yang et al. measure to compare ways of sorting a pack's modules."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array

_TERMS = ("inverse_capacity", "capacity_cv_pct", "ocv_cv_pct", "loaded_cv_pct")


def spreads(values: Array) -> tuple[float, float, float]:
    """How much the modules of one class differ.

    Parameters
    ----------
    values
        A row for each module: its capacity [Ah], or its voltage [V] at each point of a curve.

    Returns
    -------
    range, coefficient of variation [%], standard deviation
        Each is taken across the modules, and averaged over the columns.

    References
    ----------
    Yang et al., eq. 11 to 14 and 16.
    """
    if len(values) < 2:
        return 0.0, 0.0, 0.0
    deviation = values.std(axis=0, ddof=1)
    cv_pct = 100 * float(np.mean(deviation / values.mean(axis=0)))
    return float(np.ptp(values, axis=0).mean()), cv_pct, float(deviation.mean())


def overall_performance(table: pl.DataFrame) -> pl.Series:
    """One score for each class, which is lower for a larger capacity and for more even modules.

    Parameters
    ----------
    table
        A row for each class of each approach, with any of `inverse_capacity` [1/Ah] and the coefficients of
        variation [%] of capacity, open-circuit voltage and loaded voltage.

    Returns
    -------
    polars.Series
        The mean of those terms, each divided by its largest value in the table.

    References
    ----------
    Yang et al., eq. 15.
    """
    terms = [pl.col(name) / pl.col(name).max() for name in _TERMS if name in table.columns]
    return table.select(overall_performance=pl.mean_horizontal(terms)).to_series()


def gradient_and_volatility(voltage_v: Array) -> Array:
    """The mean and the standard deviation of each charge curve's rise on its flattest fifth, both standardised.

    Yang et al. take these from another paper and give no formulas, so this is the plain reading of their words.

    Parameters
    ----------
    voltage_v
        A row for each module, at equal steps of charge [V].

    References
    ----------
    Yang et al., sections 4.1 to 4.3.
    """
    width = voltage_v.shape[1] // 5
    start = (voltage_v[:, width:] - voltage_v[:, :-width]).argmin(axis=1)
    rises_v = np.diff(np.take_along_axis(voltage_v, start[:, None] + np.arange(width + 1), axis=1), axis=1)
    points = np.column_stack((rises_v.mean(axis=1), rises_v.std(axis=1)))
    return np.asarray((points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12))
