"""Put the best spare in the place of each failed cell, and move nothing else."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import PackLimits
from cellsift.grading.routes import assign_routes
from cellsift.packs.cells import PackCells, pack_cells
from cellsift.packs.inventory import PLACE
from cellsift.packs.limits import cell_type_columns, exceeded_limit, exclusion_reason
from cellsift.packs.search import contributions
from cellsift.packs.tabu import group_sums, mismatch
from cellsift.packs.usable_capacity import usable_ah

MAX_CANDIDATES = 500  # the spares nearest in capacity; our own choice: each trial simulates the whole pack


def replace_cells(
    cells: pl.DataFrame, failed: Sequence[str], limits: PackLimits
) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, str]]:
    """Replace failed cells, one after the other, by the spares that leave their packs largest and most even.

    Parameters
    ----------
    cells
        The cells of an earlier plan. Its spares have no `pack`.
    failed
        The ids of the cells to take out.
    limits
        The limits that each pack must still keep.

    Returns
    -------
    The placed cells, the spares, and the id of each failed cell's replacement.
    """
    assignments = cells.drop_nulls("pack").with_columns(pl.col(PLACE).cast(pl.Int64)).drop("reason").sort(PLACE)
    spares = cells.filter(pl.col("pack").is_null()).drop(PLACE)
    spares = spares.with_columns(reason=pl.coalesce("reason", exclusion_reason(limits), pl.lit("not needed")))
    replacements = {}
    for cell_id in failed:
        assignments, spares, replacements[cell_id] = _replace_one(assignments, spares, cell_id, limits)
    if (unfit := assignments.filter(pl.col("route") != "reuse")).height:
        cause = "{cell_ids:some} would stay in a pack, though now routed to {routes:some}"
        facts = {"cell_ids": unfit["cell_id"], "routes": unfit["route"].unique().sort()}
        raise InputError("unfit-cell-in-pack", cause, "Name each with {@replace} too", **facts)
    return assignments, spares, replacements


def _replace_one(
    assignments: pl.DataFrame, spares: pl.DataFrame, cell_id: str, limits: PackLimits
) -> tuple[pl.DataFrame, pl.DataFrame, str]:
    """The placed cells and the spares after one replacement, and the id of the spare that was used."""
    failed, others = assignments.filter(cell_id=cell_id), assignments.filter(pl.col("cell_id") != cell_id)
    if failed.is_empty():
        cause = "cell {cell_id:quoted} is in no pack of that plan"
        raise InputError("cell-not-in-plan", cause, "Check the id in its assignments.csv", cell_id=cell_id)
    spare, exceeded = best_spare(others.filter(pack=failed["pack"][0]), failed, spares, limits)
    if exceeded:
        cause, remedy = "with the best spare for cell {cell_id}, {exceeded}", "Raise that limit, or give further cells"
        raise InputError("spare-over-limit", cause, remedy, cell_id=cell_id, exceeded=exceeded)
    new_id: str = spare["cell_id"][0]
    placed = spare.drop("reason").with_columns(failed.select(PLACE))
    retired = assign_routes(failed.drop(PLACE), limit_pct=np.inf, failed=True)
    retired = retired.with_columns(reason=pl.lit(f"failed, and was replaced by {new_id}"))
    spares = pl.concat([spares.filter(pl.col("cell_id") != new_id), retired], how="diagonal_relaxed").sort("cell_id")
    return pl.concat([others, placed], how="diagonal_relaxed").sort(PLACE), spares, new_id


def best_spare(
    staying: pl.DataFrame, failed: pl.DataFrame, spares: pl.DataFrame, limits: PackLimits
) -> tuple[pl.DataFrame, Message | None]:
    """The row of the spare that leaves the pack largest and most even, and any limit that even it does not keep."""
    same_type = (pl.col(name).eq_missing(failed[name][0]) for name in cell_type_columns(limits))
    candidates = spares.filter(exclusion_reason(limits).is_null(), *same_type)
    if candidates.is_empty():
        cause = "no spare of cell {cell_id}'s chemistry and size may be reused"
        raise InputError("no-spare", cause, "Add further cells", cell_id=failed["cell_id"][0])
    # The failed cell's own capacity may have fallen since it was placed, so the gap in its group is the guide.
    in_group = pl.col("series_position") == failed["series_position"][0]
    group_ah = staying.filter(~in_group).group_by("series_position").agg(pl.sum("capacity_ah"))["capacity_ah"].mean()
    gap_ah = pl.lit(group_ah, pl.Float64) - staying.filter(in_group)["capacity_ah"].sum()
    wanted_ah = gap_ah.fill_null(failed["capacity_ah"][0] or 0)
    candidates = candidates.sort((pl.col("capacity_ah") - wanted_ah).abs(), "cell_id")[:MAX_CANDIDATES]
    pool = pack_cells(pl.concat([staying, candidates], how="diagonal_relaxed"))
    groups = np.append(staying["series_position"].to_numpy(), failed["series_position"][0]).astype(np.intp) - 1
    trials = [pool[np.append(np.arange(staying.height), staying.height + i)] for i in range(candidates.height)]

    def cost(cells: PackCells) -> tuple[bool, float]:
        # A weaker group costs capacity outright, and a stronger one only evenness.
        lost_capacity = -np.log(max(usable_ah(cells, groups)[0], 1e-12))
        unevenness = float(mismatch(group_sums(contributions(cells, int(groups.max()) + 1)[:2], groups)))
        return exceeded_limit(cells, groups, limits) is not None, lost_capacity + unevenness

    best = min(range(candidates.height), key=lambda i: cost(trials[i]))
    return candidates[best], exceeded_limit(trials[best], groups, limits)
