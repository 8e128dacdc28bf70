"""An earlier plan, with the best spare in the place of each failed cell."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from cellsift.core.errors import InputError, UsageError
from cellsift.core.settings import PackLimits, Settings, checked
from cellsift.core.wording import quoted, some
from cellsift.io.discovery import Inputs, as_inputs
from cellsift.io.provenance import SUMMARY, has_later_format, read_manifest
from cellsift.packs import assignment as assigning
from cellsift.packs import usable_capacity as judging
from cellsift.packs.assignment import Cells
from cellsift.packs.inventory import PLACE, Stock, read_stock
from cellsift.packs.planning import Layout, as_cells, barred, broken_limit, kind_columns, parse_layout


def replace_cells(
    stock: pl.DataFrame, failed: Sequence[str], limits: PackLimits
) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, str]]:
    """The assignments, the spares, and which spare took each failed cell's place."""
    placed = stock.drop_nulls("pack").with_columns(pl.col(PLACE).cast(pl.Int64))
    assignments = placed.drop("reason").sort(PLACE)
    spares = stock.filter(pl.col("pack").is_null()).drop(PLACE)
    spares = spares.with_columns(reason=pl.coalesce("reason", barred(limits), pl.lit("not needed")))
    replacements = {}
    for cell_id in failed:
        assignments, spares, replacements[cell_id] = _replaced(assignments, spares, cell_id, limits)
    if (unfit := assignments.filter(pl.col("route") != "reuse")).height:
        raise InputError(
            f"{some(unfit['cell_id'])} would stay in a pack, "
            f"though now routed to {some(unfit['route'].unique().sort())}. Name each with --replace too."
        )
    return assignments, spares, replacements


def _replaced(
    assignments: pl.DataFrame, spares: pl.DataFrame, cell_id: str, limits: PackLimits
) -> tuple[pl.DataFrame, pl.DataFrame, str]:
    """The best spare in the failed cell's place, and its id. Nothing else moves."""
    failed = assignments.filter(cell_id=cell_id)
    if failed.is_empty():
        raise InputError(f"cell {quoted(cell_id)} is in no pack of that plan. Check the id in its assignments.csv.")
    offer = spares.filter(
        barred(limits).is_null(), *(pl.col(name).eq_missing(failed[name][0]) for name in kind_columns(limits))
    )
    if offer.is_empty():
        raise InputError(
            f"no spare of cell {cell_id}'s chemistry and size may be reused. Give a table of further cells as well."
        )
    offer = offer.sort((pl.col("capacity_ah") - failed["capacity_ah"][0]).abs(), "cell_id").head(500)
    rest = assignments.filter(pl.col("cell_id") != cell_id, pack=failed["pack"][0])
    pool = as_cells(pl.concat([rest, offer], how="diagonal_relaxed"))
    groups = np.append(rest["series_position"].to_numpy(), failed["series_position"][0]).astype(np.intp) - 1
    trials = [pool[np.append(np.arange(rest.height), rest.height + i)] for i in range(offer.height)]

    def cost(cells: Cells) -> tuple[bool, float]:
        # A weaker group costs capacity outright, and a stronger one only evenness.
        lost = -np.log(max(judging.usable_ah(cells, groups)[0], 1e-12))
        return broken_limit(cells, groups, limits) is not None, lost + assigning.mismatch(
            assigning.totals(assigning.shares(cells, int(groups.max()) + 1)[:, :2], groups)
        )

    best = min(range(offer.height), key=lambda i: cost(trials[i]))
    if broken := broken_limit(trials[best], groups, limits):
        raise InputError(f"with the best spare for cell {cell_id}, {broken}. Raise that limit, or give further cells.")
    new_id: str = offer["cell_id"][best]
    seated = offer[best].drop("reason").with_columns(failed.select(PLACE))
    retired = failed.drop(PLACE).with_columns(
        route=pl.lit("quarantine"), reason=pl.lit(f"failed, and was replaced by {new_id}")
    )
    return (
        pl.concat([assignments.filter(pl.col("cell_id") != cell_id), seated], how="diagonal_relaxed").sort(PLACE),
        pl.concat([spares.filter(pl.col("cell_id") != new_id), retired], how="diagonal_relaxed").sort("cell_id"),
        new_id,
    )


def earlier_plan(
    folder: Path, more: Inputs | None, layout: str | None, settings: Settings
) -> tuple[Layout, Stock, Settings]:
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
    stored = checked(Settings, summary.get("settings", {}), f"{folder / SUMMARY}: ")
    unset = [name for name in ("regroup", "safety") if not getattr(settings, name).model_fields_set]
    settings = settings.model_copy(update={name: getattr(stored, name) for name in unset})
    paths = [folder / "assignments.csv", *[folder / "spares.csv"] * bool(summary.get("counts", {}).get("spares"))]
    stock = read_stock(paths, settings)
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
        further = read_stock(more_paths, settings)
        cells = _updated(cells, further.cells.drop(*PLACE, "reason", strict=False))
        files, warnings = files + further.files, warnings + further.warnings
    return shape, Stock(cells, files, warnings), settings


def _updated(cells: pl.DataFrame, further: pl.DataFrame) -> pl.DataFrame:
    """With the further cells. Which of two rows is the newer cannot be told, so one that bars its cell wins."""
    known = pl.col("cell_id").is_in(cells["cell_id"].implode())
    fit = pl.col("cell_id").is_in(cells.filter(route="reuse")["cell_id"].implode())
    new = further.filter(~known | (fit & (pl.col("route") != "reuse")))
    new = new.join(cells.select("cell_id", *PLACE), "cell_id", "left", maintain_order="left")
    return pl.concat([cells.join(new, "cell_id", "anti", maintain_order="left"), new], how="diagonal_relaxed")
