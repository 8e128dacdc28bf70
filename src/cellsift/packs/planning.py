"""From a stock of cells to a place for each in a pack, or a reason why it is spare."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from cellsift.core.arrays import Indices, floats
from cellsift.core.errors import InputError
from cellsift.core.settings import PackLimits, Settings
from cellsift.core.wording import count, some
from cellsift.packs import search
from cellsift.packs import selection as choosing
from cellsift.packs import usable_capacity as judging
from cellsift.packs.inventory import PLACE
from cellsift.packs.layout import PackLayout
from cellsift.packs.search import PackCells
from cellsift.parallel.runner import Runner

SPREADS = {
    "capacity_spread_pct": "the groups' capacities",
    "resistance_spread_pct": "the groups' resistances",
    "cell_spread_pct": "the cells' capacities",
}
_Z_90 = 1.645


def as_cells(rows: pl.DataFrame) -> PackCells:
    """A missing resistance counts as the usual one. The low side of an interval is the one that matters."""
    capacity_ah, resistance = floats(rows, "capacity_ah"), floats(rows, "resistance_mohm")
    usual = float(np.nanmedian(resistance)) if np.isfinite(resistance).any() else 1.0
    doubt_ah = np.maximum(np.nan_to_num(capacity_ah - floats(rows, "capacity_low_ah")), 0) / _Z_90
    return PackCells(capacity_ah, np.nan_to_num(resistance, nan=usual), doubt_ah)


def barred(limits: PackLimits) -> pl.Expr:
    """Why a cell may not be used; null if it may."""
    reason: pl.Expr = pl.when(pl.col("route") != "reuse").then("routed to " + pl.col("route"))
    if limits.lowest_grade:
        too_low = pl.col("grade").fill_null("Z") > limits.lowest_grade
        reason = reason.fill_null(pl.when(too_low).then(pl.lit(f"not of grade {limits.lowest_grade} or better")))
    return reason.alias("reason")


def kind_columns(limits: PackLimits) -> list[str]:
    return ["chemistry"] if limits.mix_sizes else ["chemistry", "nominal_ah"]


def plan_packs(
    stock: pl.DataFrame, layout: PackLayout, packs: int | None, settings: Settings, runner: Runner
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The placed cells, with `PLACE`, and the spares, with `reason`."""
    limits = settings.regroup
    stock = stock.drop(*PLACE, strict=False).with_columns(barred(limits))
    free = stock.filter(pl.col("reason").is_null()).sort(
        *kind_columns(limits), "capacity_ah", "resistance_mohm", "cell_id"
    )
    kinds = free.partition_by(kind_columns(limits)) if free.height else []
    widest = (limits.cell_spread_pct or np.inf) / 100
    possible = [choosing.most_packs(floats(kind, "capacity_ah"), layout.size, widest) for kind in kinds]
    if sum(possible) < (packs or 1):
        raise _too_few(stock, kinds, layout, packs or 1, limits)
    chosen, left = [], packs or sum(possible)
    for most, kind in sorted(zip(possible, kinds, strict=True), key=lambda pair: -pair[0]):
        if number := min(most, left):
            cells = as_cells(kind)
            chosen += [
                kind[rows] for rows in choosing.choose(cells.capacity_ah, cells.resistance, layout.size, number, widest)
            ]
            left -= number
    work = partial(search.assign, series=layout.series, effort=max(750 / len(chosen), 12), seed=settings.seed)
    placed: list[pl.DataFrame] = []
    refused = []
    for rows, groups in zip(chosen, runner.map(work, map(as_cells, chosen), stage="Matching the groups"), strict=True):
        if broken := broken_limit(as_cells(rows), groups, limits):
            refused.append((rows["cell_id"], broken))
        else:
            placed.append(_seated(rows, groups, len(placed) + 1))
    if refused and (packs or not placed):
        raise InputError(
            f"{count(len(refused), 'pack')} of {len(chosen)} cannot keep the limits: {refused[0][1]}. Raise that "
            "limit, or offer more cells."
        )
    assignments = pl.concat(placed).drop("reason")
    reason = pl.col("reason")
    for cell_ids, broken in refused:
        reason = (
            pl.when(pl.col("cell_id").is_in(cell_ids.implode())).then(pl.lit(f"in its pack {broken}")).otherwise(reason)
        )
    in_use = pl.struct(kind_columns(limits)).is_in(
        assignments.select(pl.struct(kind_columns(limits))).to_series().unique().implode()
    )
    leftover = (
        pl.when(in_use)
        .then(pl.lit("not needed, or least like the cells of the packs"))
        .otherwise(pl.lit("no pack of its chemistry and size was built"))
    )
    return assignments, stock.join(assignments, "cell_id", "anti", maintain_order="left").with_columns(
        reason=reason.fill_null(leftover)
    )


def _seated(rows: pl.DataFrame, groups: Indices, pack: int) -> pl.DataFrame:
    seated = rows.with_columns(pack=pl.lit(pack, pl.Int64), series_position=pl.Series(groups + 1, dtype=pl.Int64)).sort(
        "series_position", "cell_id"
    )
    return seated.with_columns(
        slot=pl.Series(np.arange(rows.height) % (rows.height // (groups.max() + 1)) + 1, dtype=pl.Int64)
    )


def broken_limit(cells: PackCells, groups: Indices, limits: PackLimits) -> str | None:
    capacity_ah, resistance = judging.group_totals(cells, groups)
    measures = {
        "capacity_spread_pct": capacity_ah,
        "resistance_spread_pct": resistance,
        "cell_spread_pct": cells.capacity_ah,
    }
    for name, words in SPREADS.items():
        limit, spread = getattr(limits, name), judging.spread_pct(measures[name])
        if limit is not None and spread > limit + 1e-9:
            return (
                f"{words} are {spread:.3g}% apart, which is {spread - limit:.3g} points over regroup.{name} = {limit:g}"
            )
    return None


def _too_few(
    stock: pl.DataFrame, kinds: Sequence[pl.DataFrame], layout: PackLayout, packs: int, limits: PackLimits
) -> InputError:
    needed, free = packs * layout.size, sum(kind.height for kind in kinds)
    asked = f"{count(packs, 'pack')} of {layout} {'needs' if packs == 1 else 'need'} {needed:,} cells"
    if free < needed:
        unused = [
            f"{number:,} {reason}"
            for reason, number in stock["reason"].drop_nulls().value_counts().sort("reason").rows()
        ]
        others = f" ({some(unused)})" if unused else ""
        return InputError(
            f"too few cells: {asked}, and {free:,} can be used{others}; {needed - free:,} more are needed. Add "
            "cells, or choose a smaller layout."
        )
    if sum(kind.height // layout.size for kind in kinds) < packs:
        sizes = some(
            f"{kind.height:,} {kind['chemistry'][0] or 'of unknown chemistry'} at "
            f"{kind['nominal_ah'][0] or 'unknown'} Ah"
            for kind in kinds
        )
        return InputError(
            f"too few cells of one type: {asked}, and a pack never mixes types ({sizes}). Add cells, choose a smaller "
            "layout, name unknown types with --chemistry and --nominal, or give --mix-sizes to mix nominal capacities."
        )
    low, high = (limits.cell_spread_pct or 0) / 100, float(layout.size)
    for _ in range(30):
        middle = (low + high) / 2
        enough = sum(choosing.most_packs(floats(kind, "capacity_ah"), layout.size, middle) for kind in kinds) >= packs
        low, high = (low, middle) if enough else (middle, high)
    return InputError(
        f"regroup.cell_spread_pct = {limits.cell_spread_pct:g} binds: {asked}, and they can be no closer than "
        f"{100 * high:.3g}%. Raise the limit, or add cells."
    )
