"""How the shape of each module's curve differs from its string's: evidence of ageing that the alignment cannot use.

An aged cell's curve is not just a stretched copy of a new one's, since its dQ/dV peaks also flatten and move. The
charge between fixed voltages shows that, wherever the module began. Settings are our own choice, for the reason beside
each.
"""

import numpy as np

from cellsift.core.arrays import Array
from cellsift.fast_tests.pack_log.half_cycles import POINTS
from cellsift.fast_tests.pack_log.module_estimates import ModuleEstimates
from cellsift.fast_tests.pack_log.strings import DIRECTIONS, LoggedString
from cellsift.signals.ordinary_use import MIN_CELLS

BINS = 24  # of equal width in voltage; from 16 to 32 the error hardly changes
MIN_SHARE = 0.25  # of the modules must pass a bin, and of the bins a module: less leaves too much to fill in
FILLING_ROUNDS, VARIANCE_FLOOR = 20, 0.01  # the floor, of the mean variance, lets a short string have many bins
SHAPE_NAMES = [f"log_{name}_in_voltage_bin{i}_ratio" for name in DIRECTIONS for i in range(1, BINS + 1)]


def shape_features(string: LoggedString, estimates: ModuleEstimates | None) -> Array:
    """The logarithm of each module's charge in each voltage bin, per unit of its capacity and less the string's median.

    There are `BINS` columns for the charge, and as many for the discharge. A stretched copy of the typical curve has
    zeros. What was not logged, and a module with an odd curve, has NaN.
    """
    shapes = np.full((string.modules.height, len(DIRECTIONS), BINS), np.nan)
    for side, direction in enumerate(DIRECTIONS.values()):
        if estimates and (cycle := string.main_half_cycle(direction)):
            regular = np.isfinite(estimates.relative_capacity) & ~estimates.odd
            voltage_v = cycle.constant_current_v(string.resistance_ohm)[regular]
            shapes[regular, side] = _shapes(voltage_v, np.log(estimates.relative_capacity[regular]))
    return shapes.reshape(len(shapes), -1)


def _shapes(voltage_v: Array, log_capacity: Array) -> Array:
    shapes = np.full((len(voltage_v), BINS), np.nan)
    rising_v = np.sort(voltage_v, axis=1)  # then a voltage's rank is the charge passed below it, despite noise
    edges_v = np.linspace(np.quantile(rising_v[:, 0], MIN_SHARE), np.quantile(rising_v[:, -1], 1 - MIN_SHARE), BINS + 1)
    charges = np.diff([np.interp(edges_v, curve_v, np.arange(POINTS), np.nan, np.nan) for curve_v in rising_v])
    passed = charges > 0
    rows = passed.mean(axis=1) >= MIN_SHARE
    if (bins := passed[rows].sum(axis=0) >= max(MIN_SHARE * len(rows), MIN_CELLS)).any():
        logs = np.log(np.where(passed, charges, np.nan))[np.ix_(rows, bins)]
        per_capacity = _filled(np.column_stack((logs, log_capacity[rows])))[:, :-1] - log_capacity[rows, None]
        shapes[np.ix_(rows, bins)] = per_capacity - np.median(per_capacity, axis=0)
    return shapes.round(9)  # so that the order of the modules cannot matter


def _filled(values: Array) -> Array:
    """Each NaN replaced by its mean given the rest of its row, under a normal law fitted by expectation–maximisation.

    Modules begin and end at different voltages, so most miss some bins. The whole string shows how bins vary together,
    and that needs no measured capacity.
    """
    missing, size = np.isnan(values), values.shape[1]
    filled, unseen = np.where(missing, np.nanmean(values, axis=0), values), np.zeros((size, size))
    gaps = [(gap, (missing == gap).all(axis=1)) for gap in np.unique(missing, axis=0) if gap.any()]
    for _ in range(FILLING_ROUNDS):
        mean, covariance = filled.mean(axis=0), np.cov(filled.T) + unseen
        precision = np.linalg.inv(covariance + (VARIANCE_FLOOR * np.trace(covariance) / size + 1e-12) * np.eye(size))
        unseen = np.zeros((size, size))  # the covariance that the filled values lack
        for gap, rows in gaps:
            spread = np.linalg.inv(precision[gap][:, gap])
            filled[np.ix_(rows, gap)] = mean[gap] - (filled[rows] - mean)[:, ~gap] @ precision[~gap][:, gap] @ spread
            unseen[np.ix_(gap, gap)] += rows.mean() * spread
    return filled
