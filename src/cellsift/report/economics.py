"""The report of `economics`: the four panels of Fig. 12 in Tao et al. 2024, the lot, and what matters most."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import polars as pl

from cellsift.costs.recycling import ROUTES
from cellsift.costs.scenario import Scenario
from cellsift.report import figures
from cellsift.report.pages import render


def economics_report(tables: Mapping[str, pl.DataFrame], summary: Mapping[str, Any], scenario: Scenario) -> str:
    testing, top = tables["testing"], tables["sensitivity"].head(10)
    plots = {
        name: figures.figure(
            [figures.marker_line(name, testing["soh_pct"], testing[f"{name}_ratio"])],
            "SOH (%)",
            "Fast test / full test",
            yaxis={"rangemode": "tozero"},
        )
        for name in ("time", "electricity")
    }
    for name, column, label in (
        ("carbon", "carbon_benefit_kg_per_tonne", "kg CO₂e per tonne"),
        ("cost", "cost_usd_per_tonne", "$ per tonne"),
    ):
        lines = [
            figures.line(
                route.removesuffix("metallurgical").capitalize(),
                own["soh_pct"],
                own[column],
                figures.PALETTE[i],
                dash,
                showlegend=test == "fast",
                legendgroup=route,
            )
            for i, route in enumerate(ROUTES)
            for test, dash in (("fast", "solid"), ("full", "dash"))
            if (own := tables["recycling"].filter(route=route, test=test)).height
        ]
        plots[name] = figures.figure(lines, "SOH (%)", label, yaxis={"zeroline": True})
    names = [f"{name} (assumed)" if assumed else name for name, assumed in top.select("input", "assumed").rows()]
    plots["sensitivity"] = tornado = figures.ranking(
        names,
        top["if_lower_usd"],
        "Change of the lot's net value ($)" if summary["lot"] else "Change of the best profit ($ per tonne)",
    )
    lower = tornado["data"][0] | {"name": "A fifth lower", "texttemplate": ""}
    tornado["data"] = [
        lower,
        lower
        | {
            "name": "A fifth higher",
            "x": figures.numbers(top["if_higher_usd"]),
            "marker": {"color": figures.PALETTE[1]},
        },
    ]
    tornado["layout"]["barmode"] = "overlay"
    inputs = [{"key": key, **asdict(entry)} for key, entry in scenario.items()]
    return render("economics.html", {"figures": plots}, summary=summary, inputs=inputs)
