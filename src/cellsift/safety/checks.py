"""The safety flags, from what is known of each cell and of its lot. Columns in, columns out."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Mask, floats
from cellsift.core.chemistry import CHEMISTRIES, OVER_DISCHARGED_ANY_V
from cellsift.core.flags import SAFETY_FLAGS, has_flag, joined_flags
from cellsift.core.settings import Safety

FEWEST_FOR_LOT = 8  # fewer cells say too little about what is usual
_LEAST_ODD_MV_PER_DAY = 2.0  # below this, a meter's last digit and the day's temperature explain the loss
_LEAST_FALL_MV = 2.5


def own_faults(limits: Safety) -> dict[str, pl.Expr]:
    """The flags that need no other cell to compare with. `noted_flags` are those that the files state or show."""
    measured = {
        "damaged": pl.col("damaged"),
        "low-insulation": pl.col("insulation_megaohm") < limits.insulation_megaohm,
        "over-discharged": _over_discharged(limits),
        "self-discharge": pl.col("loss_mv_per_day") > limits.self_discharge_mv_per_day,
        "high-resistance": pl.lit(False),
    }
    return {name: measured[name].fill_null(False) | has_flag(name, column="noted_flags") for name in SAFETY_FLAGS}


def with_safety_flags(cells: pl.DataFrame, stored: Mapping[str, tuple[float, float]], limits: Safety) -> pl.DataFrame:
    """The cells with `flags`, and with `resistance_checked`.

    Resistances are compared within a cell type and a `resistance_test`. `stored` are the usual ones of a model's lot,
    by test, for cells too few to be judged by each other.
    """
    high, checked, leaking = (np.zeros(cells.height, dtype=bool) for _ in range(3))
    kinds = ("nominal_ah", "chemistry", "resistance_test")
    numbered = cells.select(*kinds, "resistance_mohm", "loss_mv_per_day").with_row_index()
    for (*_, test), group in numbered.group_by(kinds):
        resistance_mohm, rows = floats(group, "resistance_mohm"), group["index"].to_numpy()
        if usual := usual_resistance(resistance_mohm) or stored.get(str(test)):
            high[rows], checked[rows] = high_resistance(resistance_mohm, usual, limits), np.isfinite(resistance_mohm)
    for _, group in numbered.group_by("chemistry"):
        leaking[group["index"].to_numpy()] = self_discharging(floats(group, "loss_mv_per_day"), limits)
    if "rest_group" in cells.columns:
        watched = cells.select("rest_group", "rest_loss_mv_per_day", "rest_days").with_row_index().drop_nulls()
        for _, group in watched.group_by("rest_group"):
            loss, days = floats(group, "rest_loss_mv_per_day"), floats(group, "rest_days")
            leaking[group["index"].to_numpy()] |= leaking_at_rest(loss, days, limits)
    raised = own_faults(limits)
    raised["self-discharge"] |= pl.lit(pl.Series(leaking))
    raised["high-resistance"] |= pl.lit(pl.Series(high))
    return cells.with_columns(joined_flags(raised), resistance_checked=pl.Series(checked))


def _over_discharged(limits: Safety) -> pl.Expr:
    """From `first_rest_v` and `chemistry`."""
    by_chemistry = {name: chemistry.over_discharged_v for name, chemistry in CHEMISTRIES.items()}
    usual = pl.col("chemistry").replace_strict(by_chemistry, default=OVER_DISCHARGED_ANY_V, return_dtype=pl.Float64)
    return pl.col("first_rest_v") < (limits.over_discharged_v or usual.fill_null(OVER_DISCHARGED_ANY_V))


def _centre_and_spread(values: Array) -> tuple[float, float]:
    """The median, and a standard deviation that outliers do not inflate."""
    centre = float(np.median(values))
    return centre, 1.4826 * float(np.median(np.abs(values - centre)))


def usual_resistance(resistance_mohm: Array) -> tuple[float, float] | None:
    """The lot's median, and the spread of the logarithms; None for too few cells."""
    known = resistance_mohm[resistance_mohm > 0]
    if len(known) < FEWEST_FOR_LOT:
        return None
    centre, spread = _centre_and_spread(np.log(known))
    return float(np.exp(centre)), spread


def high_resistance(resistance_mohm: Array, usual: tuple[float, float], limits: Safety) -> Mask:
    """Far above the lot's: by a factor, and by more than the lot's own spread explains."""
    median_mohm, spread = usual
    return np.asarray(
        resistance_mohm > median_mohm * max(limits.resistance_ratio, np.exp(limits.lot_deviations / 2 * spread))
    )


def self_discharging(loss_mv_per_day: Array, limits: Safety) -> Mask:
    """Above the limit, or far above the lot."""
    known = loss_mv_per_day[np.isfinite(loss_mv_per_day)]
    limit = limits.self_discharge_mv_per_day
    if len(known) >= FEWEST_FOR_LOT:
        centre, spread = _centre_and_spread(known)
        limit = min(limit, centre + max(limits.lot_deviations * spread, _LEAST_ODD_MV_PER_DAY))
    return loss_mv_per_day > limit


def leaking_at_rest(loss_mv_per_day: Array, days: Array, limits: Safety) -> Mask:
    """Cells that rested together relax and cool together, so only a loss beyond the others' counts.

    It must also be more than a sensor's last digit explains. One or two cells alone are held to the limit itself.
    """
    floor = _LEAST_FALL_MV / days
    if len(days) < 3:
        return (loss_mv_per_day > np.maximum(limits.self_discharge_mv_per_day, floor)) & (days >= 0.4)
    centre, spread = _centre_and_spread(loss_mv_per_day)
    odd = max(
        limits.lot_deviations * spread,
        _LEAST_ODD_MV_PER_DAY if len(days) >= FEWEST_FOR_LOT else limits.self_discharge_mv_per_day,
    )
    return loss_mv_per_day - centre > np.maximum(odd, floor)


def usual_resistances(cells: pl.DataFrame) -> dict[str, tuple[float, float]]:
    """By test, for a lot of one cell type."""
    if cells.select("nominal_ah", "chemistry").n_unique() > 1:
        return {}
    groups = cells.drop_nulls("resistance_test").partition_by("resistance_test", as_dict=True)
    usual = {str(key[0]): usual_resistance(floats(group, "resistance_mohm")) for key, group in groups.items()}
    return {test: own for test, own in sorted(usual.items()) if own}
