"""Read an earlier plan back from its folder."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from cellsift.core.errors import InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import PackLimits, Settings, checked
from cellsift.io.discovery import Inputs, as_inputs
from cellsift.io.provenance import SUMMARY, has_later_format, read_manifest
from cellsift.lot.intake import load_intake
from cellsift.lot.matching import check_stray_hazards
from cellsift.packs.inventory import PLACE, Inventory, read_inventory
from cellsift.packs.layout import PackLayout, parse_layout
from cellsift.packs.limits import exclusion_reason


def read_earlier_plan(
    folder: Path, further_cells: Inputs | None, given_layout: str | None, settings: Settings, intake: Inputs | None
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
    settings = settings.model_copy(
        update={"read": settings.read.model_copy(update={"meanings": stored.read.meanings | settings.read.meanings})}
    )
    plan = read_inventory(paths, settings, intake, intake_may_miss=bool(further_cells))
    with suppress(LookupError, TypeError, AttributeError):  # an edited summary may lack anything
        # Both tables of the plan are here, so a check of only some cells still counts.
        checked_then = Counter[str]({flag: check["checked"] for flag, check in summary["safety_checks"].items()})
        plan = replace(plan, checked=plan.checked | checked_then)
    if not set(PLACE) <= set(plan.cells.columns) or not _fills_every_place(plan.cells, layout):
        cause, remedy = "{file} no longer fills every place of {layout} once", "Undo the edit, or regroup afresh"
        raise InputError("edited-plan", cause, remedy, file=paths[0], layout=str(layout))
    if not (further_inputs := as_inputs(further_cells)):
        return layout, plan, settings
    # The lot that the plan came from may be among them. The intake need not name any of them.
    further = read_inventory(further_inputs, settings, intake, intake_may_miss=True)
    cells = _merged(plan.cells, further.cells.drop(*PLACE, strict=False))
    unused = pl.concat([plan.unused_columns, further.unused_columns]).unique(maintain_order=True)
    files, warnings = (*dict.fromkeys(plan.files + further.files),), (*dict.fromkeys(plan.warnings + further.warnings),)
    strays: list[Message] = []
    check_stray_hazards(
        load_intake(as_inputs(intake, "intake"), settings.read), cells, "intake", settings.safety, strays
    )
    tally = plan.checked | further.checked
    return (
        layout,
        replace(plan, cells=cells, checked=tally, unused_columns=unused, files=files, warnings=(*warnings, *strays)),
        settings,
    )


def _fills_every_place(cells: pl.DataFrame, layout: PackLayout) -> bool:
    """Whether the placed cells make up whole packs, with one cell in each place."""
    places = cells.select(pl.col(PLACE).cast(pl.Int64, strict=False)).drop_nulls()
    group_sizes = set(places.group_by("pack", "series_position").len()["len"])
    return places.is_unique().all() and group_sizes == {layout.parallel} and not places.height % layout.cell_count


def _merged(cells: pl.DataFrame, further: pl.DataFrame) -> pl.DataFrame:
    """The plan's cells and the further ones. For a cell in both, the row that keeps it out of a pack wins."""
    known = pl.col("cell_id").is_in(cells["cell_id"].implode())
    reusable = pl.col("cell_id").is_in(cells.filter(route="reuse")["cell_id"].implode())
    new = further.with_columns(exclusion_reason(PackLimits())).filter(
        ~known | (reusable & pl.col("reason").is_not_null())
    )
    new = new.join(cells.select("cell_id", *PLACE), "cell_id", "left", maintain_order="left")
    return pl.concat([cells.join(new, "cell_id", "anti", maintain_order="left"), new], how="diagonal_relaxed")
