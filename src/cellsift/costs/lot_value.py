"""What one screened lot is worth, and what screening it saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.costs.recycling import PROCESSES, process_balance
from cellsift.costs.time_and_energy import Consumption, Values, cells_per_tonne, fast_test, full_test


@dataclass(frozen=True)
class RouteTotal:
    """The measured cells of one route taken together, or its other cells."""

    route: str
    measured: bool
    cells: int
    nominal_ah: float  # of all of them together
    mean_soh: float | None

    def soh(self, values: Values) -> float:
        return values["cell.average_soh"] if self.mean_soh is None else self.mean_soh

    def tonnes(self, values: Values) -> float:
        return self.nominal_ah / values["cell.nominal"] / cells_per_tonne(values)


def route_totals(cells: pl.DataFrame, values: Values) -> list[RouteTotal]:
    """The lot summed by route, which loses nothing because every cost is linear in SOH."""
    capacity_ah, scenario_ah = pl.col("capacity_ah"), values["cell.nominal"]
    nominal_ah = pl.coalesce("nominal_ah", 100 * capacity_ah / pl.col("soh_pct"), scenario_ah).fill_nan(scenario_ah)
    measured = (pl.col("capacity_source") == "measured") & capacity_ah.is_not_null()
    soh = (capacity_ah.sum() / nominal_ah.filter(capacity_ah.is_not_null()).sum()).fill_nan(None)
    totals = cells.group_by("route", measured=measured).agg(pl.len(), nominal_ah.sum(), soh=soh)
    return [RouteTotal(*row) for row in totals.sort("route", "measured").rows()]


def lot_account(totals: list[RouteTotal], values: Values) -> dict[str, Any]:
    """Value a screened lot, and compare its testing with a full test of every cell.

    Cells routed to `retest` count as scrap until they pass. The scrap goes to the most profitable process.

    Parameters
    ----------
    totals
        The lot, from `route_totals`.
    values
        The scenario's numbers. Its cell is scaled to the lot's cells by nominal capacity.

    Returns
    -------
    The entry `lot` of summary.json. Money is in US dollars.
    """

    def scrap(process: str) -> tuple[float, float]:
        scrapped = [total for total in totals if total.route in ("recycle", "retest")]
        parts = [(process_balance(process, total.soh(values), values), total.tonnes(values)) for total in scrapped]
        profit_usd = -sum(balance.cost_usd * tonnes for balance, tonnes in parts)
        return profit_usd, sum(balance.carbon_benefit_kg * tonnes for balance, tonnes in parts)

    def consumed(test: Callable[[float, Values], Consumption], tested: list[RouteTotal]) -> Consumption:
        # A larger cell is tested at the same C-rate, so it takes as long and uses more electricity.
        parts = [(test(total.soh(values), values), total) for total in tested]
        kwh = sum(one.kwh * total.nominal_ah / values["cell.nominal"] for one, total in parts)
        return Consumption(sum(one.hours * total.cells for one, total in parts), kwh)

    safe = [total for total in totals if total.route != "quarantine"]
    fully_tested = [total for total in safe if total.measured or total.route == "retest"]
    fast, full, unscreened = consumed(fast_test, totals), consumed(full_test, fully_tested), consumed(full_test, safe)
    spent = Consumption(fast.hours + full.hours, fast.kwh + full.kwh)
    process = max(PROCESSES, key=lambda name: scrap(name)[0])
    reuse_ah = sum(total.nominal_ah * total.soh(values) for total in totals if total.route == "reuse")
    reuse_kwh = reuse_ah * values["cell.voltage"] / 1000
    quarantined_tonnes = sum(total.tonnes(values) for total in totals if total.route == "quarantine")
    money = {
        "reuse_value_usd": reuse_kwh * values["lot.reuse_value"],
        "recycling_value_usd": scrap(process)[0],
        "quarantine_cost_usd": quarantined_tonnes * values["lot.quarantine_disposal"],
        "purchase_cost_usd": sum(total.tonnes(values) for total in totals) * values["lot.purchase"],
        "testing_cost_usd": spent.cost_usd(values),
    }
    return {
        "cells": sum(total.cells for total in totals),
        "full_tests": sum(total.cells for total in fully_tested),
        "reuse_kwh": reuse_kwh,
        "recycling_route": process,
        **money,
        "net_value_usd": sum(usd if "value" in name else -usd for name, usd in money.items()),
        "recycling_carbon_benefit_kg": scrap(process)[1],
        "channel_hours": spent.hours,
        "channel_hours_with_full_tests": unscreened.hours,
        "hours_saved": unscreened.hours - spent.hours,
        "bench_hours_saved": (unscreened.hours - spent.hours) / values["bench.channels"],
        "kwh_saved": unscreened.kwh - spent.kwh,
    }
