"""An earlier plan, with the best spare in the place of each failed cell."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import PackLimits
from cellsift.core.wording import quoted, some
from cellsift.packs import search
from cellsift.packs import usable_capacity as judging
from cellsift.packs.inventory import PLACE
from cellsift.packs.planning import as_cells, barred, broken_limit, kind_columns
from cellsift.packs.search import PackCells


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

    def cost(cells: PackCells) -> tuple[bool, float]:
        # A weaker group costs capacity outright, and a stronger one only evenness.
        lost = -np.log(max(judging.usable_ah(cells, groups)[0], 1e-12))
        return broken_limit(cells, groups, limits) is not None, lost + search.mismatch(
            search.totals(search.shares(cells, int(groups.max()) + 1)[:, :2], groups)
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
