"""`economics`: whether the fast test is worth it, and what recycling costs and saves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import polars as pl

from cellsift.costs import recycling, testing
from cellsift.costs.lots import lot_account, shares_of
from cellsift.costs.scenario import SHIPPED, Scenario, as_toml, load_scenario
from cellsift.costs.testing import Values
from cellsift.jobs.common import paths_of, summary_of
from cellsift.lots.files import input_file
from cellsift.lots.stock import read_stock
from cellsift.output.staging import write_results
from cellsift.output.tables import csv_bytes, rounded
from cellsift.report.costing import economics_report
from cellsift.settings import Options, PathLike, load_settings
from cellsift.wording import some

_TESTS = {"fast": testing.fast_test, "full": testing.full_test}
_NUDGE = 0.2
# What Tao et al. 2024 report as saved at 50% SOH. Their supplement is not at hand, and nothing is tuned to match.
_PUBLISHED = {"carbon_kg_per_tonne": 65.43, "cost_usd_per_tonne": 201.02}


@dataclass(frozen=True, eq=False)
class Economics:
    """`tables` has `testing`, `recycling` and `sensitivity` as polars DataFrames."""

    tables: Mapping[str, pl.DataFrame]
    summary: Mapping[str, Any]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]
    _scenario: Scenario = field(repr=False)

    def write(self, folder: PathLike, *, force: bool = False) -> list[Path]:
        contents: dict[str, Callable[[], bytes]] = {
            f"{name}.csv": partial(csv_bytes, table) for name, table in self.tables.items()
        }
        contents["report.html"] = lambda: economics_report(self.tables, self.summary, self._scenario).encode(
            errors="replace"
        )
        contents["scenario.toml"] = as_toml(self._scenario).encode
        return write_results(Path(folder), contents, self.summary, self.inputs, force=force, optional=["scenario.toml"])


def economics(
    cells: PathLike | None = None, *, scenario: PathLike | None = None, **options: Unpack[Options]
) -> Economics:
    """`cells` is a cells.csv. `scenario` is `nmc`, `lfp`, `paper` or a TOML file; by default the lot's chemistry."""
    settings = load_settings(options)
    stock = read_stock(cells, settings) if cells else None
    chemistries = (
        sorted(stock.cells["chemistry"].drop_nulls().unique())
        if stock
        else list(filter(None, [settings.read.chemistry]))
    )
    name = str(scenario or ("lfp" if chemistries == ["lfp"] else "nmc"))
    inputs = load_scenario(name)
    values = {key: entry.value for key, entry in inputs.items()}
    files = [*(stock.files if stock else ()), *([] if name in SHIPPED else [input_file(Path(name))])]
    warnings = list(stock.warnings if stock else ())
    if name in SHIPPED and (others := [own for own in chemistries if own != name.replace("paper", "nmc")]):
        warnings.append(
            f"The scenario {name} does not describe {some(others)} cells. Edit the cell and the cathode in "
            "scenario.toml."
        )

    shares = shares_of(stock.cells, values) if stock else None

    def answer(v: Values) -> float:
        return float(lot_account(shares, v)["net_value_usd"]) if shares else -min(_costs_usd(v).values())

    tables = {
        "testing": _testing(values),
        "recycling": _recycling(values),
        "sensitivity": _sensitivity(inputs, values, answer),
    }
    account = (
        {key: round(own, 2) if isinstance(own, float) else own for key, own in lot_account(shares, values).items()}
        if shares
        else None
    )
    saved = _saved(values)
    summary = summary_of("economics", settings, files, (), warnings) | {
        "scenario": name,
        "counts": {
            "cells": stock.cells.height if stock else 0,
            "assumptions": sum(entry.assumed for entry in inputs.values()),
        },
        **testing.electricity_per_tonne(values),
        "saved_by_the_fast_test": saved,
        "published_savings": _PUBLISHED if name == "paper" else None,
        "bench_hours": [
            dict(
                zip(
                    ("cells", "full_tests", "fast_tests"),
                    (n, *(round(h, 2) for h in testing.bench_hours(n, values))),
                    strict=True,
                )
            )
            for n in (100, 300, 500)
        ],
        "break_even": _break_even(values),
        "lot": account,
        "conclusions": _conclusions(values, saved, account, tables["sensitivity"]),
    }
    return Economics(
        {key: rounded(table) for key, table in tables.items()}, summary, tuple(warnings), paths_of(files), inputs
    )


def _testing(v: Values) -> pl.DataFrame:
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


def _recycling(v: Values) -> pl.DataFrame:
    cases = [(route, test, soh_pct) for route in recycling.ROUTES for test in _TESTS for soh_pct in range(20, 101, 5)]
    rows = [
        (route, test, soh_pct, *vars(_balance(route, test, soh_pct / 100, v)).values())
        for route, test, soh_pct in cases
    ]
    return pl.DataFrame(
        rows, ["route", "test", "soh_pct", "cost_usd_per_tonne", "carbon_benefit_kg_per_tonne"], orient="row"
    )


def _break_even(v: Values) -> list[dict[str, Any]]:
    found = {
        (route, test): recycling.break_even(*(_balance(route, test, soh, v).cost_usd for soh in (0, 1)))
        for route in recycling.ROUTES
        for test in _TESTS
    }
    return [
        {"route": route, "test": test, "soh_pct": soh_pct, "in_words": words}
        for (route, test), (soh_pct, words) in found.items()
    ]


def _costs_usd(v: Values) -> dict[str, float]:
    return {route: _balance(route, "fast", v["cell.average_soh"], v).cost_usd for route in recycling.ROUTES}


def _saved(v: Values) -> dict[str, float]:
    fast, full = (test(v["cell.average_soh"], v) for test in _TESTS.values())
    saved = testing.Effort(full.hours - fast.hours, full.kwh - fast.kwh).times(testing.cells_per_tonne(v))
    sizes = {"hours": saved.hours, "kwh": saved.kwh, "cost_usd": saved.cost_usd(v), "carbon_kg": saved.carbon_kg(v)}
    return {"soh_pct": 100 * v["cell.average_soh"], "time_pct": round(100 * (1 - fast.hours / full.hours), 1)} | {
        f"{name}_per_tonne": round(size, 2) for name, size in sizes.items()
    }


def _sensitivity(inputs: Scenario, v: Values, answer: Callable[[Values], float]) -> pl.DataFrame:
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


def _conclusions(
    v: Values, saved: Mapping[str, float], account: Mapping[str, Any] | None, sensitivity: pl.DataFrame
) -> list[str]:
    route, cost_usd = min(_costs_usd(v).items(), key=lambda pair: pair[1])
    lines = [
        f"At {saved['soh_pct']:g}% SOH the fast test, with its preparation, saves {saved['time_pct']:.0f}% of the "
        "time, and per tonne "
        f"{saved['kwh_per_tonne']:,.0f} kWh, ${saved['cost_usd_per_tonne']:,.0f} and "
        f"{saved['carbon_kg_per_tonne']:,.0f} kg of CO2e.",
        f"{route.capitalize()} recycling does best, at a {'profit' if cost_usd < 0 else 'loss'} of "
        f"${abs(cost_usd):,.0f} a tonne.",
    ]
    if account:
        lines.insert(
            0,
            f"This lot has {account['reuse_kwh']:,.1f} kWh to reuse, worth ${account['reuse_value_usd']:,.0f}, "
            "and a net "
            f"{'value' if account['net_value_usd'] >= 0 else 'loss'} of ${abs(account['net_value_usd']):,.0f}. "
            f"Counting {account['full_tests']:,} full tests, "
            f"screening {'saved' if account['hours_saved'] >= 0 else 'cost'} {abs(account['hours_saved']):,.0f} "
            "channel hours.",
        )
    return [*lines, f"The answer is most sensitive to {some(sensitivity['input'].head(3))}."]
