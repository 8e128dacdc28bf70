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
    folder: Path, further_cells: Inputs | None, given_layout: str | None, settings: Settings
) -> tuple[PackLayout, Inventory, Settings]:
    """The plan's layout, its cells with any further ones, and the settings.

    Unless the user sets `[regroup]` or `[safety]` anew, that section is taken from the plan.
    """
    summary = read_manifest(folder / SUMMARY)
    if not summary or summary.get("command") != "regroup":
        cause = "{folder} holds no results of `cellsift regroup`"
        raise InputError("not-a-plan", cause, "Give {@earlier} the folder of the earlier plan", folder=folder)
    if has_later_format(summary):
        cause = "{folder} holds the plan of a later cellsift"
        raise InputError("later-plan", cause, "Upgrade cellsift to change it", folder=folder)
    layout = parse_layout(str(summary.get("layout")))
    if given_layout and parse_layout(given_layout) != layout:
        cause = "the plan in {folder} is {layout}"
        raise UsageError("other-layout", cause, "Leave out {@layout}", folder=folder, layout=str(layout))
    stored = checked(Settings, summary.get("settings", {}), folder / SUMMARY)
    unset = [name for name in ("regroup", "safety") if not getattr(settings, name).model_fields_set]
    settings = settings.model_copy(update={name: getattr(stored, name) for name in unset})
    paths = [folder / "assignments.csv", *[folder / "spares.csv"] * bool(summary.get("counts", {}).get("spares"))]
    plan = read_inventory(paths, settings)
    cells = plan.cells if "reason" in plan.cells else plan.cells.with_columns(reason=pl.lit(None, pl.String))
    if not set(PLACE) <= set(cells.columns) or not _fills_every_place(cells, layout):
        cause, remedy = "{file} no longer fills every place of {layout} once", "Undo the edit, or regroup afresh"
        raise InputError("edited-plan", cause, remedy, file=paths[0], layout=str(layout))
    files, warnings = plan.files, plan.warnings
    if further_inputs := as_inputs(further_cells):  # the lot that the plan came from may be among them
        further = read_inventory(further_inputs, settings)
        cells = _merged(cells, further.cells.drop(*PLACE, "reason", strict=False))
        files, warnings = files + further.files, warnings + further.warnings
    return layout, Inventory(cells, files, warnings), settings


def _fills_every_place(cells: pl.DataFrame, layout: PackLayout) -> bool:
    """Whether the placed cells make up whole packs, with one cell in each place."""
    places = cells.select(pl.col(PLACE).cast(pl.Int64, strict=False)).drop_nulls()
    group_sizes = set(places.group_by("pack", "series_position").len()["len"])
    return places.is_unique().all() and group_sizes == {layout.parallel} and not places.height % layout.cell_count


def _merged(cells: pl.DataFrame, further: pl.DataFrame) -> pl.DataFrame:
    """The plan's cells and the further ones. For a cell in both, the row that keeps it out of a pack wins."""
    known = pl.col("cell_id").is_in(cells["cell_id"].implode())
    reusable = pl.col("cell_id").is_in(cells.filter(route="reuse")["cell_id"].implode())
    new = further.filter(~known | (reusable & (pl.col("route") != "reuse")))
    new = new.join(cells.select("cell_id", *PLACE), "cell_id", "left", maintain_order="left")
    return pl.concat([cells.join(new, "cell_id", "anti", maintain_order="left"), new], how="diagonal_relaxed")
