"""Read an earlier plan back from its folder."""

from pathlib import Path

import polars as pl

from cellsift.core.errors import InputError, UsageError
from cellsift.core.settings import Settings, checked
from cellsift.io.discovery import Inputs, as_inputs
from cellsift.io.provenance import SUMMARY, has_later_format, read_manifest
from cellsift.packs.inventory import PLACE, Inventory, read_inventory
from cellsift.packs.layout import PackLayout, parse_layout


def read_earlier_plan(
    folder: Path, more: Inputs | None, layout: str | None, settings: Settings
) -> tuple[PackLayout, Inventory, Settings]:
    summary = read_manifest(folder / SUMMARY)
    if not summary or summary.get("command") != "regroup":
        raise InputError(
            f"{folder} holds no results of `cellsift regroup`. Give --from the folder of the earlier plan."
        )
    if has_later_format(summary):
        raise InputError(f"{folder} holds the plan of a later cellsift. Upgrade cellsift to change it.")
    shape = parse_layout(str(summary.get("layout")))
    if layout and parse_layout(layout) != shape:
        raise UsageError(f"the plan in {folder} is {shape}. Leave out --layout.")
    stored = checked(Settings, summary.get("settings", {}), folder / SUMMARY)
    unset = [name for name in ("regroup", "safety") if not getattr(settings, name).model_fields_set]
    settings = settings.model_copy(update={name: getattr(stored, name) for name in unset})
    paths = [folder / "assignments.csv", *[folder / "spares.csv"] * bool(summary.get("counts", {}).get("spares"))]
    stock = read_inventory(paths, settings)
    cells = stock.cells if "reason" in stock.cells.columns else stock.cells.with_columns(reason=pl.lit(None, pl.String))
    places = cells.select(
        pl.col(name).cast(pl.Int64, strict=False) for name in PLACE if name in cells.columns
    ).drop_nulls()
    if (
        places.width < 3
        or places.is_duplicated().any()
        or set(places.group_by(PLACE[:2]).len()["len"]) != {shape.parallel}
        or places.height % shape.size
    ):
        raise InputError(f"{paths[0]} no longer fills every place of {shape} once. Undo the edit, or regroup afresh.")
    files, warnings = stock.files, stock.warnings
    if more_paths := as_inputs(more):  # the lot that the plan came from may be among them
        further = read_inventory(more_paths, settings)
        cells = _updated(cells, further.cells.drop(*PLACE, "reason", strict=False))
        files, warnings = files + further.files, warnings + further.warnings
    return shape, Inventory(cells, files, warnings), settings


def _updated(cells: pl.DataFrame, further: pl.DataFrame) -> pl.DataFrame:
    """With the further cells. Which of two rows is the newer cannot be told, so one that bars its cell wins."""
    known = pl.col("cell_id").is_in(cells["cell_id"].implode())
    fit = pl.col("cell_id").is_in(cells.filter(route="reuse")["cell_id"].implode())
    new = further.filter(~known | (fit & (pl.col("route") != "reuse")))
    new = new.join(cells.select("cell_id", *PLACE), "cell_id", "left", maintain_order="left")
    return pl.concat([cells.join(new, "cell_id", "anti", maintain_order="left"), new], how="diagonal_relaxed")
