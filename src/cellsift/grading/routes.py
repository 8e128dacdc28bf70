"""From capacities, intervals and flags to a grade and a route. Columns in, columns out."""

import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, UNFAMILIAR, has_flag
from cellsift.core.settings import Grades

ROUTES = ("reuse", "retest", "recycle", "quarantine")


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
