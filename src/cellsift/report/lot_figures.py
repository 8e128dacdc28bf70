"""The figures of a screened lot."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.fast_tests.base import Curves, Positions
from cellsift.grading.routes import Route, assign_routes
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
        tally = dict(assign_routes(needed, limit)["route"].value_counts().iter_rows())
        rows.append({"limit_pct": limit} | {route.value: tally.get(route, 0) for route in Route})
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


def positions(plot: Positions, cells: pl.DataFrame) -> Figure:
    rows = pl.DataFrame({"cell_id": plot.cell_ids}).join(
        cells.select("cell_id", "class_id", "flags"), "cell_id", "left", maintain_order="left"
    )
    labels = np.array(figures.texts(f"{i} (class {k or '–'}{', ' + f if f else ''})" for i, k, f in rows.iter_rows()))
    place = np.arange(rows.height)
    if plot.ends is not None:
        class_id = rows["class_id"].fill_null(0).to_numpy()
        series = [
            figures.bars(
                f"Class {k}" if k else "No class",
                (place[own] + 1).tolist(),
                (plot.ends - plot.values)[own],
                PALETTE[(k - 1) % len(PALETTE)],
                base=figures.numbers(plot.values[own]),
                hovertext=labels[own].tolist(),
            )
            for k in np.unique(class_id).tolist()
            if (own := class_id == k).any()
        ]
        return figures.figure(
            series, "Position in the string", plot.label, barmode="overlay", bargap=0.15, showlegend=True
        )
    width = 10 if rows.height <= 120 else 20 * math.ceil(math.sqrt(rows.height) / 20)
    tiles = {
        "type": "heatmap",
        "x": (place % width + 1).tolist(),
        "y": (place // width * width).tolist(),
        "z": figures.numbers(plot.values),
        "text": labels.tolist(),
        "hovertemplate": "%{text}<br>%{z}<extra></extra>",
        "xgap": 2,
        "ygap": 2,
        "colorscale": "Viridis",
        "colorbar": {"title": {"text": plot.label}, "thickness": 10},
        "hoverongaps": False,
    }
    marked = rows["flags"].str.contains("|".join((*SAFETY_FLAGS, "sensor"))).fill_null(False).to_numpy()
    marks = figures.dots(
        "Safety flag or faulty sensor",
        place[marked] % width + 1.0,
        place[marked] // width * float(width),
        rows["cell_id"].filter(marked),
        "#ff5030",
        "x",
    )
    axes = {
        "xaxis": {"showgrid": False, "dtick": 1 + width // 15},
        "yaxis": {"autorange": "reversed", "showgrid": False, "dtick": width},
    }
    return figures.figure([tiles, marks], "Position: this number …", "… plus this one", showlegend=True, **axes)


def silhouettes(scores: Mapping[str, float]) -> Figure:
    series = figures.marker_line("Silhouette", map(float, scores), scores.values())
    return figures.figure([series], "Classes", "Mean silhouette", xaxis={"dtick": 1})
