"""The `[regroup]` limits: which cells may be used, and how uneven a pack may be."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices
from cellsift.core.flags import Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.settings import PackLimits
from cellsift.grading.cell_types import APPARENT_TYPE
from cellsift.grading.routes import UNSAFE, Route
from cellsift.lot.availability import NOT_AVAILABLE
from cellsift.packs.cells import PackCells

SPREADS = {  # each setting, and what it limits
    "capacity_spread_pct": "the groups' capacities",
    "resistance_spread_pct": "the groups' resistances",
    "cell_spread_pct": "the cells' capacities",
}


def spread_pct(values: Array) -> Array:
    """(largest − smallest) / mean along the last axis, in percent."""
    return np.asarray(100 * (np.ptp(values, axis=-1) / values.mean(axis=-1)))


def exclusion_reason(limits: PackLimits) -> pl.Expr:
    """Why a cell may not go into a pack; null if it may."""
    given, routed = pl.col("reason"), "routed to " + pl.col("route")
    cause = given.str.strip_prefix(UNSAFE).str.strip_prefix(routed).str.strip_prefix(": ").replace("", None)
    cause = pl.when((pl.col("route") == Route.QUARANTINE) | has_flag(Flag.IMPOSSIBLE_CAPACITY)).then(cause)
    reason = (
        pl.when(given.str.starts_with(NOT_AVAILABLE))
        .then(given)
        .fill_null(
            pl.when(pl.col("route") != Route.REUSE).then(
                pl.concat_str(routed, cause, separator=": ", ignore_nulls=True)
            )
        )
    )
    if limits.lowest_grade:
        too_low = pl.col("grade").fill_null("Z") > limits.lowest_grade
        reason = reason.fill_null(pl.when(too_low).then(pl.lit(f"not of grade {limits.lowest_grade} or better")))
    return reason.alias("reason")


def cell_type_columns(limits: PackLimits) -> list[str]:
    """The columns in which all cells of a pack must agree."""
    return ["chemistry", APPARENT_TYPE] + ["nominal_ah"] * (not limits.mix_sizes)


def exceeded_limit(cells: PackCells, groups: Indices, limits: PackLimits) -> Message | None:
    """The first limit on a spread that this pack exceeds, in words; None if it keeps them all."""
    limited = {name: limit_pct for name in SPREADS if (limit_pct := getattr(limits, name)) is not None}
    values = dict(zip(SPREADS, (*cells.group_totals(groups), cells.capacity_ah), strict=True)) if limited else {}
    for name, limit_pct in limited.items():
        if (actual_pct := float(spread_pct(values[name]))) > limit_pct + 1e-9:
            cause = "{what} are {spread_pct:.3g}% apart, which is {excess:.3g} points over {option:{limit_pct:g}}"
            facts = {"spread_pct": actual_pct, "limit_pct": limit_pct, "excess": actual_pct - limit_pct}
            return Message("spread-over-limit", cause, what=SPREADS[name], option=f"regroup.{name}", **facts)
    return None
