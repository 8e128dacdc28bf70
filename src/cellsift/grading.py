"""From capacities, intervals and safety findings to a grade and a route. Columns in, columns out."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from cellsift.chemistry import CHEMISTRIES, OVER_DISCHARGED_ANY_V
from cellsift.records import Array, Mask
from cellsift.settings import Grades, Safety

ROUTES = ("reuse", "retest", "recycle", "quarantine")
SAFETY_FLAGS = ("damaged", "low-insulation", "over-discharged", "self-discharge", "high-resistance")
UNFAMILIAR = "unfamiliar"
FEWEST_FOR_LOT = 8  # fewer cells say too little about what is usual
_LEAST_ODD_MV_PER_DAY = 2.0  # below this, a meter's last digit and the day's temperature explain the loss
_LEAST_FALL_MV = 2.5


def has_flag(*names: str) -> pl.Expr:
    return pl.col("flags").str.contains(rf"(^|\|)({'|'.join(names)})(\||$)").fill_null(False)


def joined_flags(raised: Mapping[str, pl.Expr], further: Sequence[pl.Expr] = ()) -> pl.Expr:
    names = [pl.when(condition).then(pl.lit(name)) for name, condition in raised.items()]
    return pl.concat_str([*names, *further], separator="|", ignore_nulls=True).replace("", None).alias("flags")


def _measured() -> pl.Expr:
    return pl.col("capacity_source") == "measured"


def grade(limits: Grades) -> pl.Expr:
    """By the measured SOH, else by the low end of the interval."""
    soh = pl.when(_measured()).then("soh_pct").otherwise("soh_low_pct")
    chain = pl.when(soh >= limits.a).then(pl.lit("A")).when(soh >= limits.b).then(pl.lit("B"))
    return chain.when(soh >= limits.c).then(pl.lit("C")).when(soh.is_not_null()).then(pl.lit("D")).alias("grade")


def _rules(limit_pct: float) -> list[tuple[pl.Expr, str, str]]:
    soh, low, high = pl.col("soh_pct"), pl.col("soh_low_pct"), pl.col("soh_high_pct")
    return [
        (has_flag(*SAFETY_FLAGS), "quarantine", "it has a safety flag"),
        (_measured() & (soh >= limit_pct), "reuse", "measured, reaches the limit"),
        (_measured() & (soh < limit_pct), "recycle", "measured, below the limit"),
        (pl.col("capacity_source") == "unknown", "retest", "no estimate"),
        (soh.is_null(), "retest", "no nominal capacity to judge it by"),
        (has_flag(UNFAMILIAR), "retest", "unlike the reference cells"),
        (low.is_null(), "retest", "too few references for an interval"),
        (low >= limit_pct, "reuse", "interval above the limit"),
        (high < limit_pct, "recycle", "interval below the limit"),
        (pl.lit(True), "retest", "interval spans the limit"),
    ]


def route(limit_pct: float) -> pl.Expr:
    """The first rule that fits."""
    return pl.coalesce(pl.when(rule).then(pl.lit(name)) for rule, name, _ in _rules(limit_pct)).alias("route")


def reason(limit_pct: float) -> pl.Expr:
    """That rule in words."""
    return pl.coalesce(pl.when(rule).then(pl.lit(words)) for rule, _, words in _rules(limit_pct)).alias("reason")


def over_discharged(limits: Safety) -> pl.Expr:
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
