"""What one screened lot is worth, and what screening it saved."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.costs import recycling, testing
from cellsift.costs.testing import Values


@dataclass(frozen=True)
class Share:
    """The cells of one route and one source of capacity."""

    route: str
    measured: bool
    cells: int
    nominal_ah: float  # all of them together
    soh: float | None


def route_totals(cells: pl.DataFrame, v: Values) -> list[Share]:
    """Every term is a line in SOH, so sums and means are enough."""
    nominal_ah = pl.coalesce(
        "nominal_ah", 100 * pl.col("capacity_ah") / pl.col("soh_pct"), pl.lit(v["cell.nominal"])
    ).fill_nan(v["cell.nominal"])
    sized = cells.with_columns(
        nominal_ah=nominal_ah, measured=(pl.col("capacity_source") == "measured") & pl.col("capacity_ah").is_not_null()
    )
    known_ah = pl.col("nominal_ah").filter(pl.col("capacity_ah").is_not_null()).sum()
    totals = sized.group_by("route", "measured").agg(
        pl.len(), pl.col("nominal_ah").sum(), soh=(pl.col("capacity_ah").sum() / known_ah).fill_nan(None)
    )
    return [Share(*row) for row in totals.sort("route", "measured").rows()]


def lot_account(shares: list[Share], v: Values) -> dict[str, Any]:
    """Cells to retest count as scrap until they pass. The scenario's cell is scaled by nominal capacity."""

    def soh(share: Share) -> float:
        return v["cell.average_soh"] if share.soh is None else share.soh

    def tonnes(*routes: str) -> float:
        return sum(s.nominal_ah for s in shares if s.route in routes) / v["cell.nominal"] / testing.cells_per_tonne(v)

    def scrap(route: str) -> tuple[float, float]:
        parts = [
            (recycling.recycled(route, soh(s), v), s.nominal_ah / v["cell.nominal"] / testing.cells_per_tonne(v))
            for s in shares
            if s.route in ("recycle", "retest")
        ]
        return -sum(own.cost_usd * mass for own, mass in parts), sum(
            own.carbon_benefit_kg * mass for own, mass in parts
        )

    def effort(share: Share, full: bool) -> testing.Effort:
        one = (testing.full_test if full else testing.fast_test)(soh(share), v)
        # A larger cell is tested at the same C-rate, so it takes as long and uses more.
        return testing.Effort(one.hours * share.cells, one.kwh * share.nominal_ah / v["cell.nominal"])

    slow = [s for s in shares if s.route != "quarantine"]
    full = [s for s in slow if s.measured or s.route == "retest"]
    done, avoided = (
        [*(effort(s, False) for s in shares), *(effort(s, True) for s in full)],
        [effort(s, True) for s in slow],
    )
    spent, instead = (
        testing.Effort(sum(own.hours for own in side), sum(own.kwh for own in side)) for side in (done, avoided)
    )
    route = max(recycling.ROUTES, key=lambda name: scrap(name)[0])
    reuse_kwh = sum(s.nominal_ah * soh(s) for s in shares if s.route == "reuse") * v["cell.voltage"] / 1000
    money = {
        "reuse_value_usd": reuse_kwh * v["lot.reuse_value"],
        "recycling_value_usd": scrap(route)[0],
        "quarantine_cost_usd": tonnes("quarantine") * v["lot.quarantine_disposal"],
        "purchase_cost_usd": tonnes("reuse", "retest", "recycle", "quarantine") * v["lot.purchase"],
        "testing_cost_usd": spent.cost_usd(v),
    }
    return {
        "cells": sum(s.cells for s in shares),
        "full_tests": sum(s.cells for s in full),
        "reuse_kwh": reuse_kwh,
        "recycling_route": route,
        **money,
        "net_value_usd": sum(value if "value" in name else -value for name, value in money.items()),
        "recycling_carbon_benefit_kg": scrap(route)[1],
        "channel_hours": spent.hours,
        "channel_hours_with_full_tests": instead.hours,
        "hours_saved": instead.hours - spent.hours,
        "bench_hours_saved": (instead.hours - spent.hours) / v["bench.channels"],
        "kwh_saved": instead.kwh - spent.kwh,
    }
