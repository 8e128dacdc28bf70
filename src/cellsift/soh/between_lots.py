"""The allowance for the variation between lots, which is added to the intervals that a model's own lot earned.

Some differences between lots do not show in the features at all. So only spot checks can narrow the allowance.
"""

from collections.abc import Collection

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats
from cellsift.core.statistics import HALF_INTERVAL_STDS
from cellsift.soh.estimating import left_out
from cellsift.soh.model import FEWEST_SPOT_CHECKS, Model

# Standard deviations in SOH points. The first is what the production batches of the PulseBat lots need
# (benchmarks/next_lot.py). The others are our own choices.
USUAL_DEVIATION = 3.5
MIN_DEVIATION = 2.0  # a run of good lots says nothing of the day on which the bench drifts
MAX_SHIFTED_DEVIATION = 7.0  # a lot that was seen to be shifted says little of those that pass unseen
PRIOR_LOTS = 3  # our own choice: the usual deviation counts as so many lots
SHRINKAGE = 2  # our own choice: a mean error within √2 standard errors of zero is taken for chance
TYPICAL_SOH_PCT = 80  # turns SOH points into ampere-hours for a model that knows no nominal capacity
_INTERVAL = ("estimate", "low", "high")


def lot_deviation(model: Model) -> float:
    """The standard deviation of the further error on an unchecked lot [SOH points or Ah], learnt from earlier lots."""
    point = 1.0 if model.quantity == "soh_pct" else float(model.references.value.mean()) / TYPICAL_SOH_PCT
    seen = [
        min(lot.deviation / point, MAX_SHIFTED_DEVIATION if lot.shifted else np.inf)
        for lot in model.track_record
        if lot.deviation is not None and lot.spot_checks >= FEWEST_SPOT_CHECKS
    ]
    return point * max(float(np.sqrt(np.mean(np.square([USUAL_DEVIATION] * PRIOR_LOTS + seen)))), MIN_DEVIATION)


def excess_variance(checks: pl.DataFrame) -> float:
    """How far the mean squared error of these `measured` cells exceeds what their intervals allow for.

    A cell that lies far from every reference errs more than most of its lot, so it counts in proportion less.
    """
    half_width = (pl.col("high") - pl.col("low")).fill_null(0) / 2
    excess = (pl.col("estimate") - pl.col("measured")) ** 2 - (half_width / HALF_INTERVAL_STDS) ** 2
    return max(float(checks.select((excess / pl.col("distance").clip(1)).mean()).item() or 0), 0)


def checked_lots(model: Model) -> Mask:
    """For each lot of the track record, and lastly for a new one, whether enough of its cells were measured."""
    cells = np.unique(np.column_stack((model.references.lot, model.references.groups)), axis=0)[:, 0]
    return np.bincount(cells, minlength=len(model.track_record) + 1) >= FEWEST_SPOT_CHECKS


def with_allowance(estimates: pl.DataFrame, model: Model, tests: Collection[str], lot_numbers: Indices) -> pl.DataFrame:
    """The estimates less the bias of each cell's lot, and with that lot's further error in their intervals."""
    biases, variances = np.zeros((2, lot_numbers.max() + 1))
    for number in np.unique(lot_numbers).tolist():
        biases[number], variances[number] = _lot_error(model, tests, number)
    if not variances.any():
        return estimates
    corrected = estimates.with_columns((pl.col(*_INTERVAL) - pl.Series(biases[lot_numbers])).clip(0))
    return widened(corrected, variances[lot_numbers])


def widened(estimates: pl.DataFrame, variances: Array) -> pl.DataFrame:
    """The estimates, with a further independent error of these variances in their intervals."""
    estimate, squared = pl.col("estimate"), pl.Series(HALF_INTERVAL_STDS**2 * variances)
    below, above = (((pl.col(end) - estimate) ** 2 + squared).sqrt() for end in ("low", "high"))
    return estimates.with_columns(low=(estimate - below).clip(0), high=estimate + above)


def _lot_error(model: Model, tests: Collection[str], number: int) -> tuple[float, float]:
    """The bias that remains in a lot after the refit, and the variance of its further error.

    Both come from the spot checks' errors when each was left out of the fit. The refit itself takes a few cells that
    disagree with their neighbours for noise, so it leaves a bias that the features do not show.
    """
    unchecked, in_lot = lot_deviation(model) ** 2, model.references.lot == number
    if in_lot.all() or not in_lot.any():
        return 0, 0 if in_lot.all() else unchecked
    checks = left_out(model, tests).filter(in_lot).drop_nulls("estimate")
    error = (pl.col("estimate") - pl.col("measured")).mean()
    errors = floats(checks.group_by("physical_cell", maintain_order=True).agg(error=error), "error")
    cells, bias, bias_variance = len(errors), 0.0, 0.0
    if cells >= FEWEST_SPOT_CHECKS:  # shrunk towards zero as by James and Stein (1961)
        mean, variance_of_mean = float(errors.mean()), float(errors.var(ddof=1)) / cells
        if mean**2 > SHRINKAGE * variance_of_mean:
            bias, bias_variance = mean - SHRINKAGE * variance_of_mean / mean, variance_of_mean
    # The variation between lots counts as one more spot check.
    excess = excess_variance(checks.with_columns(pl.col(*_INTERVAL) - bias))
    variance = (unchecked + cells * excess) / (1 + cells) + bias_variance
    return bias, variance if cells >= FEWEST_SPOT_CHECKS else max(variance, unchecked)
