"""A lot's last results in a form that a page can be served from at once."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cellsift.api.screen import Screening, plots_of
from cellsift.fast_tests.base import Curves
from cellsift.workspace.errors import NotFoundError
from cellsift.workspace.listing import list_cells
from cellsift.workspace.store import Store

_PEERS = 40  # curves of other cells, drawn behind a cell's
_NO_CURVES = pl.DataFrame(schema={"cell_id": pl.String, "title": pl.String})
_LISTED = (
    "cell_id", "route", "grade", "soh_pct", "soh_low_pct", "soh_high_pct", "capacity_ah", "capacity_source",
    "resistance_mohm", "class_id", "flags",
)  # fmt: skip


def save_curves(result: Screening, folder: Path) -> None:
    """Derived from the results, and made anew with them."""
    folder.mkdir(exist_ok=True)
    plots = [plot for plot in plots_of(result) if isinstance(plot, Curves) and len(plot.cell_ids)]
    curves = [
        pl.DataFrame(
            {"cell_id": plot.cell_ids, "x": np.broadcast_to(plot.x, plot.y.shape).copy(), "y": plot.y}
        ).with_columns(
            pl.col("x", "y").arr.to_list(),
            title=pl.lit(plot.title),
            x_label=pl.lit(plot.x_label),
            y_label=pl.lit(plot.y_label),
            log_x=plot.log_x,
        )
        for plot in plots
    ]
    table = pl.concat(curves) if curves else _NO_CURVES
    table.write_parquet(folder / "new.parquet")
    (folder / "new.parquet").replace(folder / "curves.parquet")


@lru_cache(maxsize=8)
def _loaded(path: Path, changed_ns: int) -> Any:
    if path.suffix == ".parquet":
        return pl.read_parquet(path.read_bytes())
    summary = json.loads(path.read_bytes())
    lists = {"skipped": summary["skipped"][:50], "outputs": [entry["file"] for entry in summary["outputs"]][:50]}
    return {key: value for key, value in summary.items() if key != "inputs"} | lists


def summary_in(folder: Path) -> dict[str, Any] | None:
    path = folder / "summary.json"
    return _loaded(path, path.stat().st_mtime_ns) if path.is_file() else None


def curves_in(folder: Path) -> pl.DataFrame:
    path = folder / "curves.parquet"
    return _loaded(path, path.stat().st_mtime_ns) if path.is_file() else _NO_CURVES


def cells_of(store: Store, lot: int) -> pl.DataFrame:
    with store.reading() as database:
        cells = list_cells(database, [lot], None)
    if cells.is_empty():
        raise NotFoundError("not-screened", "the lot has not been screened yet", "Screen it first")
    return cells


def cell_list(cells: pl.DataFrame, search: str, route: str, sort: str, start: int, size: int) -> dict[str, Any]:
    cells = cells.select(_LISTED)
    if search:
        cells = cells.filter(pl.col("cell_id").str.to_lowercase().str.contains(search.lower(), literal=True))
    if route:
        cells = cells.filter(route=route)
    if sort.lstrip("-") in _LISTED:
        cells = cells.sort(sort.lstrip("-"), descending=sort.startswith("-"), nulls_last=True, maintain_order=True)
    return {"total": cells.height, "cells": cells.slice(start, size).to_dicts()}


def cell_page(cells: pl.DataFrame, folder: Path, cell_id: str) -> dict[str, Any]:
    found = cells.filter(cell_id=cell_id)
    found = found if found.height else cells.filter(pl.col("cell_id").str.to_lowercase() == cell_id.strip().lower())
    if found.height != 1:
        raise NotFoundError("no-such-cell", "the lot has no cell {cell_id:quoted}", cell_id=cell_id)
    curves, plots = curves_in(folder), []
    odd = cells.drop_nulls("flags")  # their curves may be off any scale
    for curve in curves.filter(cell_id=found["cell_id"][0]).head(4).to_dicts():
        like = curves.filter(title=curve["title"])
        peers = like.join(odd, "cell_id", "anti", maintain_order="left")
        lines = pl.concat([peers.gather_every(1 + peers.height // _PEERS), like.filter(cell_id=curve["cell_id"])])
        points = lines.select(pl.col("x", "y").list.eval(pl.element().fill_nan(None).round_sig_figs(6))).to_dicts()
        plots.append(
            {key: curve[key] for key in ("title", "x_label", "y_label", "log_x")}
            | {"lot": points[:-1], "own": points[-1]}
        )
    return {"cell": found.row(0, named=True), "plots": plots}
