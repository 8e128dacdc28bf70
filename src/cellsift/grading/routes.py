"""The route and the grade of a cell. Every command gets its routes from `assign_routes`."""

from enum import StrEnum

import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, UNTRUSTED_FLAGS, Flag, has_flag
from cellsift.core.settings import Grades
from cellsift.lot.plausibility import IMPOSSIBLE

UNSAFE = "it has a safety flag"
UNCHECKED = "by a model that is unchecked on this lot"
_FAIR_SAMPLE = "if the references are a fair sample"
_MEASURED = pl.col("capacity_source") == "measured"


class Route(StrEnum):
    """What a cell is fit for."""

    REUSE = "reuse"
    RETEST = "retest"
    RECYCLE = "recycle"
    QUARANTINE = "quarantine"


def assign_routes(
    cells: pl.DataFrame,
    limit_pct: float,
    *,
    causes: pl.Series | None = None,
    for_packs: bool = False,
    new_limit: bool = False,
    failed: bool | pl.Expr = False,
) -> pl.DataFrame:
    """Give each cell a `route` and its `reason`, by the first rule that fits.

    If the cells already have a `route`, it may become stricter, but never more lenient.

    Parameters
    ----------
    cells
        With `flags`, `capacity_source`, `soh_pct`, `soh_low_pct` and `soh_high_pct`.
    limit_pct
        The lowest state of health for reuse [%].
    causes
        For each cell with a safety flag, the column and the value behind it. Its reason quotes them.
    for_packs
        The cells are offered for packs, and have `capacity_low_ah`. A trusted capacity is then enough for reuse, even
        where no nominal capacity turns it into a state of health.
    new_limit
        Apply the limit also to cells that were routed to reuse before.
    failed
        Whether the cells have failed in a pack.
    """
    soh, low, high = pl.col("soh_pct"), pl.col("soh_low_pct"), pl.col("soh_high_pct")
    earlier = pl.col("route") if "route" in cells.columns else pl.lit(None, pl.String)
    untrusted, reused = has_flag(*UNTRUSTED_FLAGS), earlier.eq_missing(Route.REUSE)
    bounded = (pl.col("capacity_source") == "estimated") & pl.col("capacity_low_ah").is_not_null() & ~untrusted
    value = pl.coalesce(pl.selectors.by_name(IMPOSSIBLE, require_all=False), pl.lit(Flag.IMPOSSIBLE_CAPACITY.meaning))
    rules: list[tuple[pl.Expr | bool, Route | pl.Expr, str | pl.Expr]] = [
        (failed, Route.QUARANTINE, "it failed in a pack"),
        (
            has_flag(*SAFETY_FLAGS),
            Route.QUARANTINE,
            pl.concat_str(pl.lit(UNSAFE), pl.lit(causes), separator=": ", ignore_nulls=True),
        ),
        (has_flag(Flag.IMPOSSIBLE_CAPACITY) & (earlier.is_null() | reused), Route.RETEST, value),
        (has_flag(Flag.CHECK_CAPACITY) & (earlier.is_null() | reused), Route.RETEST, Flag.CHECK_CAPACITY.meaning),
        (earlier.is_not_null() & ~(reused & new_limit), earlier, "it was routed so before"),
        (for_packs and soh.is_null() & (reused | _MEASURED | bounded), Route.REUSE, "its capacity is known"),
        (_MEASURED & (soh >= limit_pct), Route.REUSE, "measured, reaches the limit"),
        (_MEASURED & (soh < limit_pct), Route.RECYCLE, "measured, below the limit"),
        (pl.col("capacity_source") == "unknown", Route.RETEST, "no estimate"),
        (soh.is_null(), Route.RETEST, "no nominal capacity to judge it by"),
        *((has_flag(flag), Route.RETEST, flag.meaning) for flag in UNTRUSTED_FLAGS),
        (low.is_null(), Route.RETEST, "too few references for an interval"),
        (low >= limit_pct, Route.REUSE, "interval above the limit"),
        (high < limit_pct, Route.RECYCLE, "interval below the limit"),
        (True, Route.RETEST, "interval spans the limit"),
    ]
    return cells.with_columns(
        route=pl.coalesce(
            pl.when(fits).then(pl.lit(to.value) if isinstance(to, Route) else to) for fits, to, _ in rules
        ),
        reason=pl.coalesce(pl.when(fits).then(pl.lit(why) if isinstance(why, str) else why) for fits, _, why in rules),
    )


def with_provisos(cells: pl.DataFrame, *, unchecked: pl.Series, rests_on_sample: bool) -> pl.DataFrame:
    """The cells, with what an estimated cell's reuse or recycling takes on trust added to its `reason`."""
    proviso = pl.when(unchecked).then(pl.lit(UNCHECKED)).when(rests_on_sample).then(pl.lit(_FAIR_SAMPLE))
    decided = (pl.col("capacity_source") == "estimated") & pl.col("route").is_in((Route.REUSE, Route.RECYCLE))
    return cells.with_columns(
        pl.concat_str("reason", pl.when(decided).then(proviso), separator=", ", ignore_nulls=True)
    )


def letter_grade(limits: Grades) -> pl.Expr:
    """A to D, by the measured state of health, or else by the low end of the interval."""
    soh = pl.when(_MEASURED).then("soh_pct").otherwise("soh_low_pct")
    soh = pl.when(~has_flag(Flag.IMPOSSIBLE_CAPACITY, Flag.CHECK_CAPACITY)).then(soh).otherwise(None)
    lowest = {"A": limits.a, "B": limits.b, "C": limits.c, "D": -float("inf")}
    return pl.coalesce(pl.when(soh >= limit).then(pl.lit(name)) for name, limit in lowest.items()).alias("grade")
