"""The tables and the headline numbers of `economics`, from the numbers of a scenario."""

import math
from collections.abc import Callable
from dataclasses import astuple
from itertools import product
from typing import Any

import polars as pl

from cellsift.costs.recycling import PROCESSES, Balance, break_even, overall_balance
from cellsift.costs.scenario import Scenario, Values
from cellsift.costs.time_and_energy import Consumption, fast_test, full_test

_TESTS = {"fast": fast_test, "full": full_test}
_SOH_STEPS_PCT = range(20, 101, 5)
SENSITIVITY_STEP = 0.2  # a fraction of each input; our own choice: prices easily move that much in a year


def testing_table(values: Values) -> pl.DataFrame:
    """The time, electricity, cost and carbon of testing a tonne of cells, by SOH."""
    rows = []
    for soh_pct in _SOH_STEPS_PCT:
        row: dict[str, float] = {"soh_pct": soh_pct}
        for name, test in _TESTS.items():
            tonne = test(soh_pct / 100, values).per_tonne(values)
            amounts = {**vars(tonne), "usd": tonne.cost_usd(values), "carbon_kg": tonne.carbon_kg(values)}
            row |= {f"{name}_{unit}_per_tonne": amount for unit, amount in amounts.items()}
        rows.append(row)
    time, kwh = (pl.col(f"fast_{unit}_per_tonne") / pl.col(f"full_{unit}_per_tonne") for unit in ("hours", "kwh"))
    return pl.DataFrame(rows).with_columns(time_ratio=time, electricity_ratio=kwh)


def _balance(process: str, test: str, soh: float, values: Values) -> Balance:
    return overall_balance(process, soh, _TESTS[test](soh, values), values)


def recycling_table(values: Values) -> pl.DataFrame:
    """The cost and the carbon benefit of a tonne of cells, by process, test and SOH."""
    cases = product(PROCESSES, _TESTS, _SOH_STEPS_PCT)
    rows = [(process, test, pct, *astuple(_balance(process, test, pct / 100, values))) for process, test, pct in cases]
    columns = ["route", "test", "soh_pct", "cost_usd_per_tonne", "carbon_benefit_kg_per_tonne"]
    return pl.DataFrame(rows, columns, orient="row")


def break_evens(values: Values) -> list[dict[str, Any]]:
    """For each process and test, the SOH at which recycling starts or stops paying."""
    rows = []
    for process, test in product(PROCESSES, _TESTS):
        soh_pct, words = break_even(*(_balance(process, test, soh, values).cost_usd for soh in (0, 1)))
        rows.append({"route": process, "test": test, "soh_pct": soh_pct, "in_words": words})
    return rows


def costs_usd(values: Values) -> dict[str, float]:
    """Each process's cost for a tonne of average cells, with the fast test."""
    return {process: _balance(process, "fast", values["cell.average_soh"], values).cost_usd for process in PROCESSES}


def savings(values: Values) -> dict[str, float]:
    """What the fast test saves against a full test, on a tonne of average cells."""
    fast, full = (test(values["cell.average_soh"], values) for test in _TESTS.values())
    saved = Consumption(full.hours - fast.hours, full.kwh - fast.kwh).per_tonne(values)
    amounts = {**vars(saved), "cost_usd": saved.cost_usd(values), "carbon_kg": saved.carbon_kg(values)}
    relative = {"soh_pct": 100 * values["cell.average_soh"], "time_pct": round(100 * (1 - fast.hours / full.hours), 1)}
    return relative | {f"{name}_per_tonne": round(amount, 2) for name, amount in amounts.items()}


def sensitivity_table(inputs: Scenario, values: Values, answer: Callable[[Values], float]) -> pl.DataFrame:
    """How far `answer` moves when one input is lower or higher by `SENSITIVITY_STEP`, the largest change first."""
    baseline, rows = answer(values), []
    for key, entry in inputs.items():
        ceiling = 1 if entry.unit == "fraction" else math.inf
        ends = (min(entry.value * (1 + step), ceiling) for step in (-SENSITIVITY_STEP, SENSITIVITY_STEP))
        rows.append((key, entry.assumed, *(round(answer({**values, key: end}) - baseline, 6) for end in ends)))
    table = pl.DataFrame(rows, ["input", "assumed", "if_lower_usd", "if_higher_usd"], orient="row")
    swing = pl.max_horizontal(pl.col("if_lower_usd", "if_higher_usd").abs())
    return table.filter(swing > 0).sort(-swing, "input")
