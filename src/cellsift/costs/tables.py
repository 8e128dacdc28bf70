"""The tables and the figures that `economics` gives, from the values of a scenario."""

from collections.abc import Callable
from typing import Any

import polars as pl

from cellsift.costs import recycling, testing
from cellsift.costs.scenario import Scenario
from cellsift.costs.testing import Values

_TESTS = {"fast": testing.fast_test, "full": testing.full_test}
_NUDGE = 0.2


def testing_table(v: Values) -> pl.DataFrame:
    rows = []
    for soh_pct in range(20, 101, 5):
        row: dict[str, float] = {"soh_pct": soh_pct}
        for name, test in _TESTS.items():
            tonne = test(soh_pct / 100, v).times(testing.cells_per_tonne(v))
            sizes = {"hours": tonne.hours, "kwh": tonne.kwh, "usd": tonne.cost_usd(v), "carbon_kg": tonne.carbon_kg(v)}
            row |= {f"{name}_{unit}_per_tonne": size for unit, size in sizes.items()}
        rows.append(row)
    ratios = {
        name: pl.col(f"fast_{unit}_per_tonne") / pl.col(f"full_{unit}_per_tonne")
        for name, unit in (("time_ratio", "hours"), ("electricity_ratio", "kwh"))
    }
    return pl.DataFrame(rows).with_columns(**ratios)


def _balance(route: str, test: str, soh: float, v: Values) -> recycling.Balance:
    return recycling.bought_tested_recycled(route, soh, _TESTS[test](soh, v), v)


def recycling_table(v: Values) -> pl.DataFrame:
    cases = [(route, test, soh_pct) for route in recycling.ROUTES for test in _TESTS for soh_pct in range(20, 101, 5)]
    rows = [
        (route, test, soh_pct, *vars(_balance(route, test, soh_pct / 100, v)).values())
        for route, test, soh_pct in cases
    ]
    return pl.DataFrame(
        rows, ["route", "test", "soh_pct", "cost_usd_per_tonne", "carbon_benefit_kg_per_tonne"], orient="row"
    )


def break_evens(v: Values) -> list[dict[str, Any]]:
    found = {
        (route, test): recycling.break_even(*(_balance(route, test, soh, v).cost_usd for soh in (0, 1)))
        for route in recycling.ROUTES
        for test in _TESTS
    }
    return [
        {"route": route, "test": test, "soh_pct": soh_pct, "in_words": words}
        for (route, test), (soh_pct, words) in found.items()
    ]


def costs_usd(v: Values) -> dict[str, float]:
    return {route: _balance(route, "fast", v["cell.average_soh"], v).cost_usd for route in recycling.ROUTES}


def savings(v: Values) -> dict[str, float]:
    fast, full = (test(v["cell.average_soh"], v) for test in _TESTS.values())
    saved = testing.Effort(full.hours - fast.hours, full.kwh - fast.kwh).times(testing.cells_per_tonne(v))
    sizes = {"hours": saved.hours, "kwh": saved.kwh, "cost_usd": saved.cost_usd(v), "carbon_kg": saved.carbon_kg(v)}
    return {"soh_pct": 100 * v["cell.average_soh"], "time_pct": round(100 * (1 - fast.hours / full.hours), 1)} | {
        f"{name}_per_tonne": round(size, 2) for name, size in sizes.items()
    }


def sensitivity_table(inputs: Scenario, v: Values, answer: Callable[[Values], float]) -> pl.DataFrame:
    """How the answer moves when one input is a fifth lower, or higher."""
    plain, rows = answer(v), []
    for key, entry in inputs.items():
        ends = (
            min(entry.value * (1 + sign * _NUDGE), 1 if entry.unit == "fraction" else float("inf")) for sign in (-1, 1)
        )
        rows.append((key, entry.assumed, *(round(answer({**v, key: end}) - plain, 6) for end in ends)))
    table = pl.DataFrame(rows, ["input", "assumed", "if_lower_usd", "if_higher_usd"], orient="row")
    swing = pl.max_horizontal(pl.col("if_lower_usd", "if_higher_usd").abs())
    return table.filter(swing > 0).sort(-swing, "input")
