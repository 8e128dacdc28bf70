"""The rules that give a cell its route and its grade."""

from functools import partial
from typing import NamedTuple

import polars as pl

from cellsift.cells.observations import REUSE_UP_TO
from cellsift.cells.plausibility import IMPOSSIBLE
from cellsift.cells.types import TYPE
from cellsift.core.flags import UNTRUSTED_FLAGS, Flag, has_flag
from cellsift.core.large_tables import SLICE_ROWS
from cellsift.core.routes import Route, strictness
from cellsift.core.settings import Grades, Settings
from cellsift.core.statistics import student_95
from cellsift.grading.cell_types import APPARENT_TYPE, with_apparent_types

_MEASURED = pl.col("capacity_source") == "measured"
_WITHOUT_SOH = "its capacity is known"
_IN_DOUBT = "the estimate is too near the limit"
_NOT_VOUCHED_FOR = "its references may not be a fair sample at this limit. Screen the lot again with it"
_UNCHECKED = "The model is unchecked on this lot"
_DEGREES_OF_FREEDOM = 6  # our own choice: errors have the tails of Student's t with so many


class _Rule(NamedTuple):
    fits: pl.Expr
    route: Route | None  # None for the route that a table states
    words: str


def risk_pct(limit_pct: float | pl.Expr) -> pl.Expr:
    """The chance that an estimated cell is below the limit, from its 90% interval: 5 if that ends at the limit."""
    from scipy.special import stdtr

    soh, low, high = pl.col("soh_pct"), pl.col("soh_low_pct"), pl.col("soh_high_pct")
    half_width = pl.when(soh >= limit_pct).then(soh - low).otherwise(high - soh)
    t = student_95(_DEGREES_OF_FREEDOM) * (limit_pct - soh) / half_width.clip(1e-9)
    chance = t.map_batches(partial(stdtr, _DEGREES_OF_FREEDOM), pl.Float64, is_elementwise=True)
    return ((1e5 * chance - 1e-3).ceil() / 1000 + 0.0).alias("risk_pct")


def _by_capacity(limit_pct: float | pl.Expr, needs_soh: pl.Expr, most_risk_pct: float) -> list[_Rule]:
    soh, low, risk = pl.col("soh_pct"), pl.col("soh_low_pct"), risk_pct(limit_pct)
    up_to_pct = pl.coalesce(pl.col(f"^{REUSE_UP_TO}$").cast(pl.Float64, strict=False), None)  # a table may lack it
    trusted = _MEASURED | (pl.col("capacity_low_ah").is_not_null() & ~has_flag(*UNTRUSTED_FLAGS))
    return [
        _Rule(has_flag(Flag.IMPOSSIBLE_CAPACITY), Route.RETEST, Flag.IMPOSSIBLE_CAPACITY.meaning),
        _Rule(has_flag(Flag.CHECK_CAPACITY), Route.RETEST, Flag.CHECK_CAPACITY.meaning),
        _Rule(~needs_soh & soh.is_null() & trusted & (pl.col("capacity_ah") > 0), Route.REUSE, _WITHOUT_SOH),
        _Rule(_MEASURED & (soh >= limit_pct), Route.REUSE, "measured, reaches the limit"),
        _Rule(_MEASURED & (soh < limit_pct), Route.RECYCLE, "measured, below the limit"),
        _Rule(pl.col("capacity_source") == "unknown", Route.RETEST, "its capacity is not known"),
        _Rule(soh.is_null(), Route.RETEST, "no nominal capacity to judge it by"),
        *(_Rule(has_flag(flag), Route.RETEST, flag.meaning) for flag in UNTRUSTED_FLAGS),
        _Rule(low.is_null(), Route.RETEST, "too few cells are measured to trust its estimate"),
        _Rule((risk <= most_risk_pct) & (up_to_pct < limit_pct), Route.RETEST, _NOT_VOUCHED_FOR),
        _Rule(risk <= most_risk_pct, Route.REUSE, "estimated, above the limit"),
        _Rule(risk > 100 - most_risk_pct, Route.RECYCLE, "estimated, below the limit"),
        _Rule(pl.lit(True), Route.RETEST, _IN_DOUBT),
    ]


def _route(rules: list[_Rule]) -> pl.Expr:
    return pl.coalesce(pl.when(fits).then(pl.lit(str(to))) for fits, to, _ in rules)


def route_by_capacity(limit_pct: float | pl.Expr, most_risk_pct: float) -> pl.Expr:
    """The route of a cell that is safe, from its `flags`, its `capacity_source`, and its SOH with the interval."""
    rules = _by_capacity(limit_pct, pl.lit(True), most_risk_pct)
    return _route([rule for rule in rules if rule.words != _WITHOUT_SOH]).alias("route")


def stricter_route(settings: Settings) -> pl.Expr:
    """The `route` by a limit or a risk that is set for one plan. That frees no cell which its own lot has rejected."""
    route, given = pl.col("route"), settings.model_fields_set
    if "reuse_limit" in given:
        own = route_by_capacity(settings.reuse_limit, settings.risk)
    elif "risk" in given:
        own = pl.when(pl.col("risk_pct") > settings.risk).then(pl.lit(Route.RETEST.value)).otherwise(route)
    else:
        return route
    return pl.when(route == Route.REUSE, pl.col("soh_pct").is_not_null()).then(own).otherwise(route).alias("route")


def with_routes(cells: pl.DataFrame, most_risk_pct: float) -> pl.DataFrame:
    """The cells with a `route` by the first rule that fits, that `rule` in words, and the `reason` with its facts.

    A route that a table states (`routed`) stands if it is stricter than that table's figures and limit explain.
    A cell that was never `screened` needs no SOH, for a list of bare capacities is the user's own choice of cells,
    unless it would miss the limit even if the usual cell of its type were new.
    """
    if cells.select((~pl.col("screened") & pl.col("soh_pct").is_null()).any()).item():
        usual_ah = pl.col("capacity_ah").median().over(*TYPE, APPARENT_TYPE)
        too_low = (100 * pl.col("capacity_ah") / usual_ah < pl.col("reuse_limit_pct")).fill_null(False)
        typed, _ = with_apparent_types(cells, mix_sizes=False)
        cells = cells.with_columns(typed.select(pl.col("screened") | too_low))
    # Each rule makes a text for every cell, which in a large lot would double the memory.
    parts = (cells.slice(start, SLICE_ROWS) for start in range(0, cells.height or 1, SLICE_ROWS))
    return cells.with_columns(pl.concat([_routes_of(part, most_risk_pct) for part in parts], rechunk=True))


def _routes_of(cells: pl.DataFrame, most_risk_pct: float) -> pl.DataFrame:
    by_capacity = _by_capacity(pl.col("reuse_limit_pct"), pl.col("screened"), most_risk_pct)
    decided = pl.lit(False)
    if cells["routed"].count():
        stated_limit_pct = pl.col("routed_by_pct").fill_null(Settings().reuse_limit)
        explained = _route(_by_capacity(stated_limit_pct, pl.col("screened"), most_risk_pct))
        decided = strictness(pl.col("routed")) > pl.max_horizontal(map(strictness, (explained, _route(by_capacity))))
    served = pl.lit(False)
    if not cells["since_service"].all():
        served = ~pl.col("since_service") & (_route(by_capacity) != Route.RECYCLE)
    unsafe, held, stated = "it has a safety flag", "a question is open", "it was routed so before"
    rules = [
        _Rule(pl.col("cause").is_not_null(), Route.QUARANTINE, unsafe),
        _Rule(pl.col("failed"), Route.QUARANTINE, "it was marked as failed"),
        _Rule(pl.col("question").is_not_null(), Route.HOLD, held),
        _Rule(decided, None, stated),
        _Rule(served, Route.RETEST, "it has been in service, and needs a new test"),
        *by_capacity,
    ]
    first = cells.with_columns(first=pl.coalesce(pl.when(rule.fits).then(i) for i, rule in enumerate(rules)))["first"]
    routes = pl.Series([rule.route and rule.route.value for rule in rules]).gather(first)
    cells = cells.with_columns(
        risk_pct(pl.col("reuse_limit_pct")),
        route=pl.coalesce(routes, "routed"),
        rule=pl.Series([rule.words for rule in rules]).gather(first),
    )
    rule, is_decided = pl.col("rule"), pl.col("route").is_in((Route.REUSE, Route.RECYCLE))
    ends = (end.cast(pl.Int32, strict=False) for end in (pl.col("soh_low_pct").floor(), pl.col("soh_high_pct").ceil()))
    limit = pl.col("reuse_limit_pct").cast(pl.String).str.strip_suffix(".0")
    measured = ((10 * pl.col("soh_pct") + 1e-6).floor() / 10).round(1).cast(pl.String).str.strip_suffix(".0")
    health = pl.when(_MEASURED).then("measured at " + measured).otherwise(pl.format("probably {} to {}", *ends))
    against_limit = pl.format("{}%; it needs {}%", health, limit)
    proviso = pl.when("unchecked").then(pl.lit(_UNCHECKED))
    reason = pl.coalesce(
        pl.when(rule == unsafe).then("cause"),
        pl.when(rule == held).then(pl.format("{}: {}", rule, "question")),
        pl.when(rule == _IN_DOUBT).then(against_limit + ". Give it a full test"),
        pl.when(rule == stated).then("routed_for"),
        pl.when(rule == Flag.IMPOSSIBLE_CAPACITY.meaning).then(IMPOSSIBLE),
        pl.when(is_decided).then(
            pl.concat_str(against_limit.fill_null(rule), proviso, separator=". ", ignore_nulls=True)
        ),
        rule,
    )
    return cells.select("risk_pct", "route", "rule", reason=reason)


def letter_grade(limits: Grades) -> pl.Expr:
    """A to D, by the measured state of health, or else by the low end of the interval."""
    soh = pl.when(_MEASURED).then("soh_pct").otherwise("soh_low_pct")
    soh = pl.when(~has_flag(Flag.IMPOSSIBLE_CAPACITY, Flag.CHECK_CAPACITY)).then(soh).otherwise(None)
    lowest = {"A": limits.a, "B": limits.b, "C": limits.c, "D": -float("inf")}
    return pl.coalesce(pl.when(soh >= limit).then(pl.lit(name)) for name, limit in lowest.items()).alias("grade")
