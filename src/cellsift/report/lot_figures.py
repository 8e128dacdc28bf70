"""The figures of a screened lot."""

import numpy as np
import polars as pl

from cellsift import grading
from cellsift.protocols.base import Curves
from cellsift.records import floats
from cellsift.report import figures
from cellsift.report.figures import MOST_POINTS, PALETTE, ROUTE_STYLES, Figure

_MOST_CURVES = 120
LABELS = {
    "soh_pct": "SOH (%)",
    "capacity_ah": "Capacity (Ah)",
    "resistance_mohm": "Resistance (mΩ)",
    "ocv_v": "Rest voltage (V)",
}


def routes_by_limit(cells: pl.DataFrame, limit_pct: float) -> pl.DataFrame:
    """How many cells would take each route under other reuse limits."""
    needed = cells.select("flags", "capacity_source", "soh_pct", "soh_low_pct", "soh_high_pct")
    rows = []
    for limit in sorted({50.0, 60.0, 70.0, 75.0, 80.0, 90.0, limit_pct}):
        tally = dict(needed.select(grading.route(limit)).to_series().value_counts().iter_rows())
        rows.append({"limit_pct": limit} | {route: tally.get(route, 0) for route in grading.ROUTES})
    return pl.DataFrame(rows)


def distribution(cells: pl.DataFrame, name: str, limit_pct: float) -> Figure:
    known = cells.drop_nulls(name)
    edges = np.histogram_bin_edges(floats(known, name), int(np.clip(np.sqrt(known.height) * 2, 8, 50)))
    middles = figures.numbers((edges[1:] + edges[:-1]) / 2)
    series = [
        figures.bars(route.capitalize(), middles, np.histogram(floats(own, name), edges)[0], colour)
        for route, (colour, _) in ROUTE_STYLES.items()
        if (own := known.select(name, "route").filter(route=route)).height
    ]
    limit = figures.marked(limit_pct, "Reuse limit") if name == "soh_pct" else {}
    return figures.figure(series, LABELS[name], "Cells", barmode="stack", bargap=0.06, showlegend=True, **limit)


def scatter(cells: pl.DataFrame, x: str, y: str) -> Figure:
    known = cells.select("cell_id", "route", "class_id", x, y).drop_nulls([x, y])
    if known.height > MOST_POINTS:
        return figures.figure([figures.density(floats(known, x), floats(known, y))], LABELS[x], LABELS[y])
    series = [
        figures.dots(route.capitalize(), floats(own, x), floats(own, y), own["cell_id"], *style)
        for route, style in ROUTE_STYLES.items()
        if (own := known.filter(route=route)).height
    ]
    return figures.figure(series, LABELS[x], LABELS[y], showlegend=True)


def curves(plot: Curves, cells: pl.DataFrame) -> Figure:
    """Coloured by health where it is known, else by class. A large lot shows an even sample."""
    name = max(("soh_pct", "capacity_ah"), key=lambda name: cells[name].count())
    by_health = plot.colour_by == "soh" and cells[name].count() > cells.height / 2
    key = name if by_health else "class_id"
    rows = pl.DataFrame({"cell_id": plot.cell_ids}, schema={"cell_id": pl.String}).with_row_index()
    rows = rows.join(cells.select("cell_id", key), "cell_id", "left").sort(key, "index")
    rows = rows[np.unique(np.linspace(0, rows.height - 1, _MOST_CURVES).round().astype(int))]
    values = floats(rows, key)
    low, high = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 1)
    series, named = [], set()
    for (row, cell_id, _), value in zip(rows.iter_rows(), values.tolist(), strict=True):
        label = "No class" if np.isnan(value) else f"Class {value:.0f}"
        colour = (
            "#aab4bd"
            if np.isnan(value)
            else figures.shade((value - low) / (high - low or 1))
            if by_health
            else PALETTE[int(value - 1) % len(PALETTE)]
        )
        x = plot.x if plot.x.ndim == 1 else plot.x[row]
        legend = {"showlegend": not by_health and label not in named, "legendgroup": label}
        hover = {"meta": figures.texts([cell_id]), "hovertemplate": "%{meta[0]}<br>%{x}, %{y}<extra></extra>"}
        series.append(figures.line(label, x, plot.y[row], colour, width=1, opacity=0.75) | legend | hover)
        named.add(label)
    if by_health:
        scale = [[share, figures.shade(share)] for share in (0, 0.25, 0.5, 0.75, 1)]
        marker = {
            "color": [low, high],
            "colorscale": scale,
            "showscale": True,
            "colorbar": {"title": {"text": LABELS[name]}, "thickness": 10},
        }
        series.append(
            {
                "type": "scatter",
                "mode": "markers",
                "x": [None, None],
                "y": [None, None],
                "marker": marker,
                "showlegend": False,
            }
        )
    return figures.figure(series, plot.x_label, plot.y_label, xaxis={"type": "log", "dtick": 1} if plot.log_x else {})
