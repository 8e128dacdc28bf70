"""The findings of `economics` in a few sentences."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from cellsift.costs.input_names import input_name
from cellsift.costs.scenario import Values
from cellsift.costs.tables import costs_usd


def conclusions(
    values: Values, saved: Mapping[str, float], account: Mapping[str, Any] | None, sensitivity: pl.DataFrame
) -> list[str]:
    """A sentence each on the lot, the fast test, recycling, and what the answer depends on most."""
    route, cost_usd = min(costs_usd(values).items(), key=lambda pair: pair[1])
    lines = [
        f"In general, on cells of {saved['soh_pct']:g}% SOH the fast test, with its preparation, "
        f"saves {saved['time_pct']:.0f}% of the time, and per tonne {saved['kwh_per_tonne']:,.0f} kWh, "
        f"${saved['cost_usd_per_tonne']:,.0f} and {saved['carbon_kg_per_tonne']:,.0f} kg of CO2e.",
        f"For cells that are scrapped, {route} recycling does best, at a {'profit' if cost_usd < 0 else 'loss'} of "
        f"${abs(cost_usd):,.0f} a tonne.",
    ]
    if account:
        lines.insert(
            0,
            f"The fast test {'paid' if account['hours_saved'] > 0 else 'did not pay'} in tester time. "
            f"This lot has {account['reuse_kwh']:,.1f} kWh to reuse, worth ${account['reuse_value_usd']:,.0f}, and "
            f"a net {'value' if account['net_value_usd'] >= 0 else 'loss'} of ${abs(account['net_value_usd']):,.0f}. "
            f"Counting {account['full_tests']:,} full tests, screening "
            f"{'saved' if account['hours_saved'] >= 0 else 'cost'} {abs(account['hours_saved']):,.0f} channel hours.",
        )
    inputs = "; ".join(map(input_name, sensitivity["input"].head(3)))
    return [*lines, f"The answer is most sensitive to these inputs: {inputs}."]
