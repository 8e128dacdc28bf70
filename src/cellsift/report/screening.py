"""The report of `screen` and its figures: first what to do, then how far to trust it, then the lot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.core.large_tables import SLICE_ROWS
from cellsift.core.routes import BARRED, Route, strictness
from cellsift.core.wording import capacity_unit
from cellsift.fast_tests.base import Curves, Plot, StringPlot
from cellsift.grading.columns import notes_of
from cellsift.grading.routes import route_by_capacity
from cellsift.report import figures, words
from cellsift.report.figures import MAX_POINTS, PALETTE, ROUTE_STYLES, Figure
from cellsift.report.pages import render, subject_of, table_data

MAX_ROWS = 50_000  # in the table of cells; our own choice: with more, the page is slow to open
MAX_QUESTIONS = 50  # our own choice: questions.csv has them all
COMPARED_LIMITS_PCT = (50.0, 60.0, 70.0, 75.0, 80.0, 90.0)  # reuse limits; our own choice: those in common use
MIN_CLASS_AGREEMENT_PCT = 85  # our own choice: if one cell in seven changes its class, the classes are not stable
_HEADINGS = {
    "cell_id": "Cell",
    "route": "Route",
    "grade": "Grade",
    "soh_pct": "SOH (%)",
    "soh_low_pct": "Low (%)",
    "soh_high_pct": "High (%)",
    "risk_pct": "Risk (%)",
    "capacity_ah": "Capacity (Ah)",
    "capacity_mah": "Capacity (mAh)",
    "capacity_source": "Source",
    "resistance_mohm": "Resistance (mΩ)",
    "offset_mv": "Offset (mV)",
    "drift_mv_per_day": "Drift, whole log (mV a day)",
    "class_id": "Class",
    "flags": "Flags",
    "reason": "Why",
    "notes": "Notes",
}
_DIGITS = {"soh_pct": 1, "soh_low_pct": 1, "soh_high_pct": 1, "capacity_ah": 3, "resistance_mohm": 2, "class_id": 0}
_DIGITS |= {"capacity_mah": 0, "risk_pct": 1, "offset_mv": 1, "drift_mv_per_day": 2}
MAX_CURVES = 120  # our own choice: more curves only cover each other
LABELS = _HEADINGS | {"ocv_v": "Rest voltage (V)"}
# `small-class` is about the sorting, and beside a cell it reads as a fault. It stays in cells.csv.
SHOWN_FLAGS = pl.col("flags").str.replace(rf"\|{Flag.SMALL_CLASS}|^{Flag.SMALL_CLASS}\|?", "").replace("", None)
# By a plot's unit, what its colours span at least, so that a trifle does not look like a fault. Our own choice: each
# range reaches a little beyond the value at which a pack's verdict names a cell.
_LEAST_RANGES = {"%": (85, 105), "mV": (-40, 10), "mV a day": (-0.5, 0.1), "Ratio": (0.9, 1.4)}
_MAX_NUMBERED_TILES = 400  # our own choice: more are too small for a number


@dataclass(frozen=True, eq=False)
class ReportExtras:
    """What the report shows besides cells.csv and summary.json."""

    left_out: pl.DataFrame | None  # each reference cell, as estimated by a fit that had not seen it
    plots: tuple[Plot, ...]
    methods: tuple[str, ...]  # a paragraph on each fast test


def screening_report(
    cells: pl.DataFrame, summary: Mapping[str, Any], extras: ReportExtras, questions: pl.DataFrame
) -> str:
    """The HTML page of `screen`."""
    limit_pct = summary["settings"]["reuse_limit"]
    titled, risk_pct = screening_figures(cells, summary, extras), summary["settings"]["risk"]
    in_soh = summary["model"] and summary["model"]["quantity"] == "soh_pct"
    left_out = extras.left_out if in_soh else None
    # A grade reads as a pass, so a reader must not find one on any other cell.
    graded = cells.with_columns(pl.when(route=Route.REUSE.value).then("grade"), notes_of(cells))
    return render(
        "screening.html",
        {"figures": {name: figure for name, (_, figure) in titled.items()}, "table": _table_data(graded)},
        summary=summary,
        subject=subject_of(summary, set("|".join(cells["files"].drop_nulls().unique()).split("|"))),
        standing=words.standing_words(summary),
        accuracy=words.accuracy_words(summary),
        for_buyer=words.is_for_buyer(summary),
        pack_words=words,
        titles={name: title for name, (title, _) in titled.items() if name != "parity"},
        limits=routes_by_limit(cells, limit_pct, risk_pct) if cells["soh_pct"].count() else [],
        questions=questions.head(MAX_QUESTIONS).to_dicts(),
        grades=dict(graded["grade"].drop_nulls().value_counts().sort("grade").iter_rows()),
        classes=_class_ranges(cells),
        unstable=min(summary["classes"]["agreement_pct"].values(), default=100) < MIN_CLASS_AGREEMENT_PCT,
        mistakes=None if left_out is None else _mistakes(left_out.drop_nulls("estimate"), limit_pct, risk_pct),
        hours=summary["channel_hours"],
        methods=extras.methods,
        rows_left_out=max(cells.height - MAX_ROWS, 0),
    )


def screening_figures(
    cells: pl.DataFrame, summary: Mapping[str, Any], extras: ReportExtras
) -> dict[str, tuple[str, figures.Figure]]:
    """Each figure of the report with its title, by element id."""
    titled = {}
    capacities = [name for name in ("soh_pct", "capacity_ah") if cells[name].count()]
    if spread := next((name for name in (*capacities, "resistance_mohm") if cells[name].count()), None):
        title = {"soh_pct": "State of health", "capacity_ah": "Capacity"}.get(spread, "Resistance")
        titled["spread"] = title, distribution(cells, spread, summary["settings"]["reuse_limit"])
    other = capacities[-1] if capacities else "ocv_v"
    if cells.select(other, "resistance_mohm").drop_nulls().height:
        title = f"{'Capacity' if capacities else 'Rest voltage'} against resistance"
        titled["scatter"] = title, scatter(cells, "resistance_mohm", other)
    for number, plot in enumerate(extras.plots):
        if len(plot.cell_ids):
            drawn = curves(plot, cells) if isinstance(plot, Curves) else positions(plot, cells)
            titled[f"test-{number}"] = plot.title, drawn
    if len(scores := summary["classes"]["silhouettes"]) > 1:
        series = figures.marker_line("Silhouette", map(float, scores), scores.values())
        drawn = figures.figure([series], "Classes", "Mean silhouette", xaxis={"dtick": 1})
        titled["silhouette"] = "Silhouette against the number of classes", drawn
    if extras.left_out is not None:
        left_out = extras.left_out.drop_nulls("estimate")
        measured, estimate, low, high = (floats(left_out, name) for name in ("measured", "estimate", "low", "high"))
        ids, quantity = left_out["cell_id"].to_list(), summary["model"]["quantity"]
        titled["parity"] = "Estimated against measured", figures.parity(measured, estimate, ids, quantity, (low, high))
    return titled


def _table_data(cells: pl.DataFrame) -> list[dict[str, Any]]:
    """The columns that hold any value, as the page's script needs them. Unsafe and held cells come first."""
    order = pl.arg_sort_by(
        pl.when(BARRED).then(strictness(pl.col("route"))), descending=True, nulls_last=True, maintain_order=True
    ).head(MAX_ROWS)
    shown = cells[cells.select(order).to_series()].with_columns(SHOWN_FLAGS)
    if capacity_unit(cells.select(pl.max("nominal_ah")).item()) == "mAh":
        shown = shown.with_columns((1000 * pl.col("capacity_ah")).round(0)).rename({"capacity_ah": "capacity_mah"})
    titles = {name: title for name, title in _HEADINGS.items() if name in shown and shown[name].count()}
    return table_data(shown, titles, _DIGITS)


def routes_by_limit(cells: pl.DataFrame, limit_pct: float, risk_pct: float) -> list[dict[str, float]]:
    """How many cells would take each route, under this reuse limit and under others."""
    # A route that is stricter than the capacity explains has another cause, which no limit changes.
    rows, stays = [], strictness(pl.col("route")) > strictness(route_by_capacity(limit_pct, risk_pct))
    for limit in sorted({*COMPARED_LIMITS_PCT, limit_pct}):
        routes = pl.when(stays).then("route").otherwise(route_by_capacity(limit, risk_pct))
        counts = dict(cells.lazy().group_by(routes).len().collect(engine="streaming").iter_rows())
        rows.append({"limit_pct": limit} | {route.value: counts.get(route, 0) for route in Route})
    return rows


def _mistakes(left_out: pl.DataFrame, limit_pct: float, risk_pct: float) -> dict[str, int]:
    """How many reference cells would have got a wrong route, had they been estimated and not measured."""
    as_estimated = left_out.rename({"estimate": "soh_pct", "low": "soh_low_pct", "high": "soh_high_pct"}).with_columns(
        capacity_source=pl.lit("estimated"), flags=pl.when("unfamiliar").then(pl.lit(Flag.UNFAMILIAR.value))
    )
    routes = as_estimated.select(route_by_capacity(limit_pct, risk_pct))["route"]
    good = left_out["measured"] >= limit_pct
    passed, scrapped = ~good & (routes == Route.REUSE), good & (routes == Route.RECYCLE)
    masks = {"below": ~good, "above": good, "wrongly_passed": passed, "wrongly_scrapped": scrapped}
    return pl.DataFrame(masks).sum().row(0, named=True)


def _class_ranges(cells: pl.DataFrame) -> list[dict[str, Any]]:
    """Each class's number of cells, and its lowest and highest SOH and resistance."""
    measures = pl.col("soh_pct", "resistance_mohm")
    ends = measures.min().name.suffix("_min"), measures.max().name.suffix("_max")
    routes = {route.value: (pl.col("route") == route).sum() for route in (Route.REUSE, Route.QUARANTINE)}
    classes = cells.group_by("class_id").agg(*ends, cells=pl.len(), **routes)
    return classes.drop_nulls("class_id").sort("class_id").to_dicts()


def distribution(cells: pl.DataFrame, name: str, limit_pct: float) -> Figure:
    """A histogram of the column `name`, stacked by route."""
    known = cells.drop_nulls(name)
    edges = np.histogram_bin_edges(floats(known, name), int(np.clip(np.sqrt(known.height) * 2, 8, 50)))
    middles = figures.numbers((edges[1:] + edges[:-1]) / 2)
    series = [
        figures.bars(route.capitalize(), middles, np.histogram(floats(rows, name), edges)[0], colour)
        for route, (colour, _) in ROUTE_STYLES.items()
        if (rows := known.select(name, "route").filter(route=route)).height
    ]
    limit = figures.vertical_line(limit_pct, "Reuse limit") if name == "soh_pct" else {}
    return figures.figure(series, LABELS[name], "Cells", barmode="stack", bargap=0.06, showlegend=True, **limit)


def scatter(cells: pl.DataFrame, x: str, y: str) -> Figure:
    """Two columns against each other, coloured by route."""
    known = cells.select("cell_id", "route", "class_id", x, y).drop_nulls([x, y])
    if known.height > MAX_POINTS:
        return figures.figure([figures.density(floats(known, x), floats(known, y))], LABELS[x], LABELS[y])
    series = [
        figures.dots(route.capitalize(), floats(rows, x), floats(rows, y), rows["cell_id"], *style)
        for route, style in ROUTE_STYLES.items()
        if (rows := known.filter(route=route)).height
    ]
    return figures.figure(series, LABELS[x], LABELS[y], showlegend=True)


def _class_colour(class_id: int) -> str:
    return PALETTE[(class_id - 1) % len(PALETTE)]


def curves(plot: Curves, cells: pl.DataFrame) -> Figure:
    """The cells' curves, coloured by health or else by class; an even sample of them in a large lot."""
    name = max(("soh_pct", "capacity_ah"), key=lambda name: cells[name].count())
    by_health = plot.colour_by == "soh" and cells[name].count() > cells.height / 2
    key = name if by_health else "class_id"
    rows = pl.DataFrame({"cell_id": plot.cell_ids}, schema={"cell_id": pl.String}).with_row_index()
    rows = rows.gather_every(1 + rows.height // SLICE_ROWS)
    rows = rows.join(cells.select("cell_id", key), "cell_id", "left").sort(key, "index")
    rows = rows[np.unique(np.linspace(0, rows.height - 1, MAX_CURVES).round().astype(int))]
    values = floats(rows, key)
    low, high = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 1)
    series, named = [], set()
    for (row, cell_id, _), value, y in zip(rows.rows(), values.tolist(), plot.y[rows["index"].to_numpy()], strict=True):
        label = "No class" if np.isnan(value) else f"Class {value:.0f}"
        colour = "#aab4bd"
        if not np.isnan(value):
            colour = figures.shade((value - low) / (high - low or 1)) if by_health else _class_colour(int(value))
        x = plot.x if plot.x.ndim == 1 else plot.x[row]
        legend = {"showlegend": not by_health and label not in named, "legendgroup": label}
        hover = {"meta": figures.texts([cell_id]), "hovertemplate": "%{meta[0]}<br>%{x}, %{y}<extra></extra>"}
        series.append(figures.line(label, x, y, colour, width=1, opacity=0.75) | legend | hover)
        named.add(label)
    if by_health:
        # Lines have no colour bar in Plotly, so an empty series of markers carries it.
        scale = [[fraction, figures.shade(fraction)] for fraction in (0, 0.25, 0.5, 0.75, 1)]
        marker = {"color": [low, high], "colorscale": scale, "showscale": True, **figures.colour_bar(LABELS[name])}
        empty = {"type": "scatter", "mode": "markers", "x": [None, None], "y": [None, None], "showlegend": False}
        series.append(empty | {"marker": marker})
    return figures.figure(series, plot.x_label, plot.y_label, xaxis={"type": "log", "dtick": 1} if plot.log_x else {})


def among_its_lot(plot: Mapping[str, Any]) -> Figure:
    """One cell's `own` curve over a sample of its `lot`."""

    def line(name: str, curve: Mapping[str, Any], colour: str, **more: Any) -> figures.Series:
        return figures.line(name, np.array(curve["x"], float), np.array(curve["y"], float), colour, **more)

    series = [
        line("Others of its lot", curve, "#c3ccd4", width=1, showlegend=not i) for i, curve in enumerate(plot["lot"])
    ]
    series.append(line("This cell", plot["own"], PALETTE[0], width=3))
    return figures.figure(series, plot["x_label"], plot["y_label"], xaxis={"type": "log"} if plot["log_x"] else {})


def positions(plot: StringPlot, cells: pl.DataFrame) -> Figure:
    """A value for each position in a string, as tiles; or a range for each, as bars coloured by class."""
    rows = pl.DataFrame({"cell_id": plot.cell_ids})
    rows = rows.join(cells.select("cell_id", "class_id", SHOWN_FLAGS), "cell_id", "left", maintain_order="left")
    texts = (f"{name} (class {number or '–'}{f', {flags}' if flags else ''})" for name, number, flags in rows.rows())
    labels, place = np.array(figures.texts(texts)), np.arange(rows.height)
    if plot.ends is not None:
        class_ids, series = rows["class_id"].fill_null(0).to_numpy(), []
        for class_id in np.unique(class_ids).tolist():
            name, inside = f"Class {class_id}" if class_id else "No class", class_ids == class_id
            x, heights = (place[inside] + 1).tolist(), (plot.ends - plot.values)[inside]
            more = {"base": figures.numbers(plot.values[inside]), "hovertext": labels[inside].tolist()}
            more["width"] = 0.8  # Plotly would widen the bars of a sparse class over their neighbours
            series.append(figures.bars(name, x, heights, _class_colour(class_id), **more))
        layout = {"barmode": "overlay", "bargap": 0.15, "showlegend": True}
        return figures.figure(series, "Position in the string", plot.label, **layout)
    width = 10 if rows.height <= 120 else 20 * math.ceil(math.sqrt(rows.height) / 20)
    column, row = place % width + 1, place // width
    tiles = figures.heat_map(column.tolist(), row.tolist(), figures.numbers(plot.values), plot.label, xgap=2, ygap=2)
    tiles |= {"hovertext": labels.tolist(), "hovertemplate": "%{hovertext}<br>%{z}<extra></extra>"}
    if rows.height <= _MAX_NUMBERED_TILES:
        font = {"size": 12 if width == 10 else 9}
        tiles |= {"text": figures.texts(place + 1), "texttemplate": "%{text}", "textfont": font}
    if least := _LEAST_RANGES.get(plot.label):
        spanned = np.append(plot.values, least)
        tiles |= {"zmin": float(np.nanmin(spanned)), "zmax": float(np.nanmax(spanned))}
    faulty = rows.select(has_flag(*SAFETY_FLAGS, Flag.SENSOR_DEAD, Flag.SENSOR_STUCK)).to_series().to_numpy()
    corners = 0.46 * np.array([(-1, 1, 1, -1, -1, np.nan), (-1, -1, 1, 1, -1, np.nan)])
    x, y = ((middle[faulty, None] + corner).ravel() for middle, corner in zip((column, row), corners, strict=True))
    frames = figures.line("Safety flag or faulty sensor", x.tolist(), y.tolist(), "#ff5030", width=3, hoverinfo="skip")
    bare = {"showgrid": False, "showticklabels": False, "ticks": ""}
    axes = {"xaxis": bare, "yaxis": bare | {"autorange": "reversed"}}
    return figures.figure([tiles, frames], "Cells in the order of the log, row by row", "", showlegend=True, **axes)
