"""Plotly figures as plain dictionaries. They are drawn as SVG, so large lots are binned or thinned."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from cellsift.core.arrays import Array

Figure: TypeAlias = dict[str, Any]
Series: TypeAlias = dict[str, Any]

MOST_POINTS = 5000
# Told apart with any kind of colour blindness (Okabe and Ito), and by shape in print.
ROUTE_STYLES = {
    "reuse": ("#00875f", "circle"),
    "retest": ("#e69f00", "diamond"),
    "recycle": ("#5b6b7b", "square"),
    "quarantine": ("#c8381e", "x"),
}
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#444444")
SYMBOLS = ("circle", "diamond", "square", "triangle-up", "cross", "triangle-down", "star", "x")
INK = "#22303c"
_VIRIDIS = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (216, 207, 30)])


def numbers(values: Iterable[float] | Array) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in map(float, values)]


def texts(values: Iterable[object]) -> list[str]:
    """Plotly reads tags in text, so users' text is escaped."""
    return [html.escape(str(value), quote=False) for value in values]


def shade(share: float) -> str:
    """From dark (0) to bright (1)."""
    red, green, blue = (round(float(np.interp(share, np.linspace(0, 1, 5), channel))) for channel in _VIRIDIS.T)
    return f"#{red:02x}{green:02x}{blue:02x}"


def figure(series: Sequence[Series], x_label: str, y_label: str, **layout: Any) -> Figure:
    def axis(label: str, own: dict[str, Any]) -> dict[str, Any]:
        return {
            "title": {"text": label, "standoff": 8},
            "gridcolor": "#e6eaee",
            "zeroline": False,
            "automargin": True,
            **own,
        }

    return {
        "data": list(series),
        "layout": {
            "xaxis": axis(x_label, layout.pop("xaxis", {})),
            "yaxis": axis(y_label, layout.pop("yaxis", {})),
            "margin": {"l": 56, "r": 14, "t": 30, "b": 46},
            "font": {"family": "system-ui, 'Segoe UI', sans-serif", "size": 12, "color": INK},
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
            "hovermode": "closest",
            "colorway": PALETTE,
            **layout,
        },
    }


def dots(name: str, x: Array, y: Array, labels: Iterable[object], colour: str, symbol: str = "circle") -> Series:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": texts([name])[0],
        "x": numbers(x),
        "y": numbers(y),
        "text": texts(labels),
        "marker": {"color": colour, "symbol": symbol, "size": 7 if len(x) < 500 else 4, "opacity": 0.85},
        "hovertemplate": "%{text}<br>%{x}, %{y}<extra></extra>",
    }


def line(name: str, x: Iterable[float], y: Iterable[float], colour: str, dash: str = "solid", **more: Any) -> Series:
    style = {"color": colour, "dash": dash, "width": more.pop("width", 2)}
    return {
        "type": "scatter",
        "mode": "lines",
        "name": texts([name])[0],
        "x": numbers(x),
        "y": numbers(y),
        "line": style,
        **more,
    }


def bars(name: str, x: Sequence[Any], y: Iterable[float], colour: str, **more: Any) -> Series:
    return {"type": "bar", "name": texts([name])[0], "x": list(x), "y": numbers(y), "marker": {"color": colour}, **more}


def marker_line(name: str, x: Iterable[float], y: Iterable[float], number: int = 0) -> Series:
    """A line with markers, the `number`th of its figure."""
    return line(name, x, y, PALETTE[number % len(PALETTE)]) | {
        "mode": "lines+markers",
        "marker": {"symbol": SYMBOLS[number % len(SYMBOLS)]},
    }


def grouped(names: Iterable[object], values: Mapping[str, Iterable[float]], label: str) -> Figure:
    """Upright bars, side by side for each name."""
    shown = texts(names)
    series = [bars(name, shown, own, PALETTE[i % len(PALETTE)]) for i, (name, own) in enumerate(values.items())]
    return figure(series, "", label, xaxis={"type": "category"}, showlegend=len(series) > 1)


def ranking(names: Iterable[object], values: Iterable[float], label: str) -> Figure:
    """Lying bars, the first on top."""
    lengths = numbers(values)
    series = {
        "type": "bar",
        "orientation": "h",
        "y": texts(names),
        "x": lengths,
        "marker": {"color": PALETTE[0]},
        "texttemplate": "%{x:.3~r}",
    }
    return figure(
        [series], label, "", yaxis={"autorange": "reversed", "type": "category", "dtick": 1, "ticksuffix": " "}
    )


def density(x: Array, y: Array) -> Series:
    """Counts on a grid, for more points than can be drawn."""
    counts, x_edges, y_edges = np.histogram2d(x, y, 70)
    return {
        "type": "heatmap",
        "x": numbers(x_edges),
        "y": numbers(y_edges),
        "colorbar": {"title": {"text": "Cells"}, "thickness": 10},
        "z": [numbers(np.where(row > 0, row, np.nan)) for row in counts.T],
        "colorscale": "Viridis",
        "hoverongaps": False,
    }


def marked(x: float, label: str) -> dict[str, Any]:
    """Layout entries for a dashed upright line."""
    return {
        "shapes": [
            {
                "type": "line",
                "x0": x,
                "x1": x,
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "line": {"dash": "dash", "width": 1.5, "color": INK},
            }
        ],
        "annotations": [
            {
                "x": x,
                "yref": "paper",
                "y": 1,
                "text": label,
                "showarrow": False,
                "xanchor": "left",
                "yanchor": "top",
                "bgcolor": "#ffffffcc",
            }
        ],
    }


def parity(
    measured: Array, estimated: Array, labels: Sequence[str], unit: str, bounds: tuple[Array, Array] | None = None
) -> Figure:
    ends = [min(measured.min(), estimated.min()), max(measured.max(), estimated.max())]
    cloud = (
        density(measured, estimated)
        if len(measured) > MOST_POINTS
        else dots("Left-out cell", measured, estimated, labels, PALETTE[0])
    )
    if bounds and len(measured) <= 300 and np.isfinite(bounds[0]).any():
        cloud["name"] += " with its 90% interval"
        cloud["error_y"] = {
            "array": numbers(bounds[1] - estimated),
            "arrayminus": numbers(estimated - bounds[0]),
            "color": "#9cc3dd",
            "thickness": 1,
            "width": 0,
        }
    return figure([cloud, line("No error", ends, ends, INK, "dot", width=1)], f"Measured {unit}", f"Estimated {unit}")
