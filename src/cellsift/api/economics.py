"""`economics`: whether the fast test is worth it, and what recycling costs and saves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import polars as pl

from cellsift.api.common import paths_of, summary_of
from cellsift.api.results import FolderResult
from cellsift.core.settings import Options, PathLike, load_settings
from cellsift.core.wording import count, some
from cellsift.costs import testing
from cellsift.costs.lot_value import lot_account, route_totals
from cellsift.costs.scenario import SHIPPED, Scenario, as_toml, load_scenario
from cellsift.costs.tables import break_evens, costs_usd, recycling_table, savings, sensitivity_table, testing_table
from cellsift.costs.testing import Values
from cellsift.io.discovery import as_inputs, file_input, hashed
from cellsift.io.writing.csv_json import rounded
from cellsift.packs.inventory import read_stock
from cellsift.report.economics import economics_report

# What Tao et al. 2024 report as saved at 50% SOH. Their supplement is not at hand, and nothing is tuned to match.
_PUBLISHED = {"carbon_kg_per_tonne": 65.43, "cost_usd_per_tonne": 201.02}


@dataclass(frozen=True, eq=False)
class Economics(FolderResult):
    """`tables` has `testing`, `recycling` and `sensitivity` as polars DataFrames."""

    tables: Mapping[str, pl.DataFrame]
    _scenario: Scenario = field(repr=False)
    _TO_EDIT = ("scenario.toml",)

    def report(self) -> str:
        return economics_report(self.tables, self.summary, self._scenario)

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        return {f"{name}.csv": table for name, table in self.tables.items()}

    def _others(self) -> dict[str, Callable[[], bytes]]:
        return {"scenario.toml": as_toml(self._scenario).encode}


def economics(
    cells: PathLike | None = None, *, scenario: PathLike | None = None, **options: Unpack[Options]
) -> Economics:
    """`cells` is a cells.csv. `scenario` is a shipped one or a TOML file; by default the lot's chemistry."""
    settings = load_settings(options)
    stock = read_stock(paths, settings) if (paths := as_inputs(cells)) else None
    chemistries = (
        sorted(stock.cells["chemistry"].drop_nulls().unique())
        if stock
        else list(filter(None, [settings.read.chemistry]))
    )
    name = str(scenario or (chemistries[0] if len(chemistries) == 1 and chemistries[0] in SHIPPED else "nmc"))
    inputs = load_scenario(name)
    values = {key: entry.value for key, entry in inputs.items()}
    files = [*(stock.files if stock else ()), *([] if name in SHIPPED else [hashed(file_input(Path(name)))])]
    warnings = list(stock.warnings if stock else ())
    if name in SHIPPED and (others := [own for own in chemistries if own != name.replace("paper", "nmc")]):
        warnings.append(
            f"The scenario {name} does not describe {some(others)} cells. "
            "Edit the cell and the cathode in scenario.toml."
        )

    if stock and (
        unsized := stock.cells.filter(
            pl.col("nominal_ah").is_null() & pl.col("soh_pct").mul(pl.col("capacity_ah")).is_null()
        ).height
    ):
        warnings.append(
            f"The nominal capacity of {count(unsized, 'cell')} is not known, so the scenario's "
            f"{values['cell.nominal']:g} Ah was assumed. Give --nominal, and --chemistry."
        )
    shares = route_totals(stock.cells, values) if stock else None

    def answer(v: Values) -> float:
        return float(lot_account(shares, v)["net_value_usd"]) if shares else -min(costs_usd(v).values())

    tables = {
        "testing": testing_table(values),
        "recycling": recycling_table(values),
        "sensitivity": sensitivity_table(inputs, values, answer),
    }
    account = (
        {key: round(own, 2) if isinstance(own, float) else own for key, own in lot_account(shares, values).items()}
        if shares
        else None
    )
    saved = savings(values)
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
            {"cells": n, "full_tests": round(full, 2), "fast_tests": round(fast, 2)}
            for n in (100, 300, 500)
            for full, fast in [testing.bench_hours(n, values)]
        ],
        "break_even": break_evens(values),
        "lot": account,
        "conclusions": _conclusions(values, saved, account, tables["sensitivity"]),
    }
    return Economics(summary, paths_of(files), {key: rounded(table) for key, table in tables.items()}, inputs)


def _conclusions(
    v: Values, saved: Mapping[str, float], account: Mapping[str, Any] | None, sensitivity: pl.DataFrame
) -> list[str]:
    route, cost_usd = min(costs_usd(v).items(), key=lambda pair: pair[1])
    lines = [
        f"At {saved['soh_pct']:g}% SOH the fast test, with its preparation, "
        f"saves {saved['time_pct']:.0f}% of the time, and per tonne {saved['kwh_per_tonne']:,.0f} kWh, "
        f"${saved['cost_usd_per_tonne']:,.0f} and {saved['carbon_kg_per_tonne']:,.0f} kg of CO2e.",
        f"{route.capitalize()} recycling does best, at a {'profit' if cost_usd < 0 else 'loss'} of "
        f"${abs(cost_usd):,.0f} a tonne.",
    ]
    if account:
        lines.insert(
            0,
            f"This lot has {account['reuse_kwh']:,.1f} kWh to reuse, worth ${account['reuse_value_usd']:,.0f}, and "
            f"a net {'value' if account['net_value_usd'] >= 0 else 'loss'} of ${abs(account['net_value_usd']):,.0f}. "
            f"Counting {account['full_tests']:,} full tests, screening "
            f"{'saved' if account['hours_saved'] >= 0 else 'cost'} {abs(account['hours_saved']):,.0f} channel hours.",
        )
    return [*lines, f"The answer is most sensitive to {some(sensitivity['input'].head(3))}."]
