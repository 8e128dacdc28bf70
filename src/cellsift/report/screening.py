"""The report of `screen`: first what to do, then how far to trust it, then the lot."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.core.arrays import floats
from cellsift.fast_tests.base import Curves, Plot
from cellsift.report import figures, lot_figures
from cellsift.report.pages import render
from cellsift.soh.validation import beats

MOST_ROWS = 50_000
_HEADINGS = {
    "cell_id": "Cell",
    "route": "Route",
    "grade": "Grade",
    "soh_pct": "SOH (%)",
    "soh_low_pct": "Low (%)",
    "soh_high_pct": "High (%)",
    "capacity_ah": "Capacity (Ah)",
    "capacity_source": "Source",
    "resistance_mohm": "Resistance (mΩ)",
    "class_id": "Class",
    "flags": "Flags",
    "reason": "Why",
}
_DIGITS = {"soh_pct": 1, "soh_low_pct": 1, "soh_high_pct": 1, "capacity_ah": 3, "resistance_mohm": 2, "class_id": 0}


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the report shows besides cells.csv and summary.json."""

    left_out: pl.DataFrame | None
    plots: tuple[Plot, ...]
    methods: tuple[str, ...]
    fast_test_s: float


def screening_report(cells: pl.DataFrame, summary: Mapping[str, Any], evidence: Evidence) -> str:
    settings, checked = summary["settings"], summary["validation"]
    limit_pct = settings["reuse_limit"]
    plots, titles = _lot_figures(cells, evidence, limit_pct)
    if len(silhouettes := summary["classes"]["silhouettes"]) > 1:
        plots["silhouette"], titles["silhouette"] = (
            lot_figures.silhouettes(silhouettes),
            "Silhouette against the number of classes",
        )
    mistakes = None
    if evidence.left_out is not None:
        left_out, in_soh = evidence.left_out.drop_nulls("estimate"), summary["model"]["quantity"] == "soh_pct"
        measured, estimate, low, high = (floats(left_out, name) for name in ("measured", "estimate", "low", "high"))
        plots["parity"] = figures.parity(
            measured, estimate, left_out["cell_id"].to_list(), "SOH (%)" if in_soh else "capacity (Ah)", (low, high)
        )
        mistakes = _mistakes(left_out, limit_pct) if in_soh else None
    return render(
        "screening.html",
        {"figures": plots, "table": table_data(cells, _HEADINGS, _DIGITS)},
        summary=summary,
        titles=titles,
        limits=lot_figures.routes_by_limit(cells, limit_pct).to_dicts() if cells["soh_pct"].count() else [],
        reasons=cells.group_by("route", "reason").len().sort("len", "reason", descending=True).to_dicts(),
        grades=dict(cells["grade"].drop_nulls().value_counts().sort("grade").iter_rows()),
        classes=_classes(cells),
        mistakes=mistakes,
        weak=checked["mape_pct"] is not None and not beats(checked["mape_pct"], checked["mean_only_mape_pct"]),
        hours=_hours(
            cells,
            evidence.fast_test_s / 3600 + cells["test"].count() * settings["preparation_hours"],
            settings["full_test_hours"],
        ),
        methods=evidence.methods,
        rows_left_out=max(cells.height - MOST_ROWS, 0),
    )


def table_data(rows: pl.DataFrame, headings: Mapping[str, str], digits: Mapping[str, int]) -> list[dict[str, Any]]:
    shown = rows.head(MOST_ROWS)
    return [
        {"key": name, "title": title, "digits": digits.get(name), "values": shown[name].to_list()}
        for name, title in headings.items()
        if shown[name].count()
    ]


def _lot_figures(
    cells: pl.DataFrame, evidence: Evidence, limit_pct: float
) -> tuple[dict[str, figures.Figure], dict[str, str]]:
    plots, titles = {}, {}
    sizes = [name for name in ("soh_pct", "capacity_ah") if cells[name].count()]
    if spread := next((name for name in (*sizes, "resistance_mohm") if cells[name].count()), None):
        plots["spread"] = lot_figures.distribution(cells, spread, limit_pct)
        titles["spread"] = {"soh_pct": "State of health", "capacity_ah": "Capacity", "resistance_mohm": "Resistance"}[
            spread
        ]
    other = sizes[-1] if sizes else "ocv_v"
    if cells.select(other, "resistance_mohm").drop_nulls().height:
        plots["scatter"] = lot_figures.scatter(cells, "resistance_mohm", other)
        titles["scatter"] = f"{'Capacity' if sizes else 'Rest voltage'} against resistance"
    for number, plot in enumerate(evidence.plots):
        if len(plot.cell_ids):
            drawn = lot_figures.curves(plot, cells) if isinstance(plot, Curves) else lot_figures.positions(plot, cells)
            plots[f"test-{number}"], titles[f"test-{number}"] = drawn, plot.title
    return plots, titles


def _mistakes(left_out: pl.DataFrame, limit_pct: float) -> dict[str, int]:
    """What the rules would have done with the references, had they not been measured."""
    good, trusted = pl.col("measured") >= limit_pct, ~pl.col("unfamiliar")
    passed, scrapped = trusted & (pl.col("low") >= limit_pct), trusted & (pl.col("high") < limit_pct)
    return left_out.select(
        below=(~good).sum(),
        above=good.sum(),
        wrongly_passed=(passed & ~good).sum(),
        wrongly_scrapped=(scrapped & good).sum(),
    ).row(0, named=True)


def _classes(cells: pl.DataFrame) -> list[dict[str, Any]]:
    measures = ("soh_pct", "capacity_ah", "resistance_mohm")
    ends = [getattr(pl.col(name), end)().alias(f"{name}_{end}") for name in measures for end in ("min", "max")]
    classed = cells.select("class_id", "route", *measures).drop_nulls("class_id")
    return (
        classed.group_by("class_id")
        .agg(*ends, cells=pl.len(), reuse=(pl.col("route") == "reuse").sum())
        .sort("class_id")
        .to_dicts()
    )


def _hours(cells: pl.DataFrame, fast_hours: float, full_test_hours: float) -> dict[str, float]:
    """Tester channel hours. References and retests still need their full test; quarantined cells would get none."""
    testable = cells.select("route", "capacity_source").filter(pl.col("route") != "quarantine")
    full = testable.filter((pl.col("capacity_source") == "measured") | (pl.col("route") == "retest")).height
    every = testable.height * full_test_hours
    return {"every": every, "full_tests": full, "saved": every - full * full_test_hours - fast_hours}
