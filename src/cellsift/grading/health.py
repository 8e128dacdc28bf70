"""Each cell's capacity and state of health: as measured, or else as estimated."""

import polars as pl

from cellsift.core.flags import Flag
from cellsift.lot.assembly import Lot
from cellsift.lot.facts import IS_MEASURED
from cellsift.soh.lot_estimates import LotEstimates

_INTERVAL = ("estimate", "low", "high")


def health_of(lot: Lot, estimated: LotEstimates) -> tuple[pl.DataFrame, dict[Flag, pl.Series]]:
    """The columns of cells.csv on capacity and health, and the flags on them, row for row with the lot's cells.

    The numbers are rounded here, so that the grade and the route follow from them as they are written.
    """
    in_soh = estimated.model is not None and estimated.model.quantity == "soh_pct"
    cells = lot.cells.select("cell_id", "nominal_ah", "capacity_ah", "soh_pct").hstack(estimated.estimates)
    cells = _with_direct_capacities(cells, lot, 100 / pl.col("nominal_ah") if in_soh else pl.lit(1))
    left_out = pl.DataFrame(schema={"cell_id": pl.String, "left_out": pl.Float64})
    if estimated.fitted and estimated.left_out is not None:
        left_out = estimated.left_out.select("cell_id", left_out="estimate")
    cells = cells.join(left_out, "cell_id", "left", maintain_order="left")
    contradicted = lot.cells["cell_id"].is_in(list(estimated.contradicted)) | lot.cells["doubted"]
    cells = cells.with_columns(left_out=pl.when(contradicted).then("estimate").otherwise("left_out"))

    def soh(name: str) -> pl.Expr:
        return (pl.col(name) if in_soh else 100 * pl.col(name) / pl.col("nominal_ah")).round(3)

    def capacity(name: str) -> pl.Expr:
        return (pl.col(name) * pl.col("nominal_ah") / 100 if in_soh else pl.col(name)).round_sig_figs(6)

    source = pl.when(IS_MEASURED).then(pl.lit("measured")).when(pl.col("estimate").is_not_null())
    health = cells.select(
        capacity_source=source.then(pl.lit("estimated")).otherwise(pl.lit("unknown")),
        soh_pct=pl.when(IS_MEASURED).then(pl.col("soh_pct").round(6)).otherwise(soh("estimate")),
        capacity_ah=pl.when(IS_MEASURED).then(pl.col("capacity_ah").round_sig_figs(9)).otherwise(capacity("estimate")),
        soh_left_out_pct=pl.when(IS_MEASURED).then(soh("left_out")),
        **{f"soh_{end}_pct": pl.when(~IS_MEASURED).then(soh(end)) for end in ("low", "high")},
        **{f"capacity_{end}_ah": pl.when(~IS_MEASURED).then(capacity(end)) for end in ("low", "high")},
    )
    health, kept = _with_earlier_estimates(health, lot)
    flags = {Flag.UNFAMILIAR: cells["unfamiliar"] & ~kept, Flag.TESTS_DISAGREE: cells["disagreeing"] & ~kept}
    flags[Flag.LOT_SHIFTED] = cells["shifted"] & ~kept
    return health, {**flags, Flag.CHECK_CAPACITY: contradicted}


def _with_earlier_estimates(health: pl.DataFrame, lot: Lot) -> tuple[pl.DataFrame, pl.Series]:
    """The columns with the input's estimates, their `earlier_flags` and `earlier_route`; and which cells kept theirs.

    An estimate yields to one from a new test, or to one with an interval from new references or a stored model.
    """
    if lot.earlier.is_empty():
        none = pl.lit(None, pl.String)
        return health.with_columns(earlier_flags=none, earlier_route=none), pl.repeat(False, health.height, eager=True)
    earlier = lot.cells.select("cell_id").join(lot.earlier, "cell_id", "left", maintain_order="left")
    renewed = (earlier["retested"] & (health["capacity_source"] == "estimated")) | (
        earlier["recalibrated"] & (health["capacity_low_ah"].is_not_null() | health["soh_low_pct"].is_not_null())
    )
    kept = (~renewed).fill_null(False) & earlier["retested"].is_not_null()
    earlier = earlier.with_columns(capacity_source=pl.lit("estimated"))
    return health.with_columns(
        *(pl.when(kept).then(earlier[name]).otherwise(name).alias(name) for name in health.columns if name in earlier),
        earlier_flags=pl.when(kept).then(earlier["flags"]),
        earlier_route=pl.when(kept).then(earlier["route"]),
    ), kept


def _with_direct_capacities(cells: pl.DataFrame, lot: Lot, per_ah: pl.Expr) -> pl.DataFrame:
    """A test that determines a capacity by itself serves where no model gives an interval."""
    for features in lot.features.values():
        if features.direct_capacity_ah is not None:
            direct = pl.DataFrame(features.direct_capacity_ah, _INTERVAL, orient="row").with_columns(
                features.table["cell_id"]
            )
            both = cells.join(direct.drop_nans(), "cell_id", "left", suffix="_ah", maintain_order="left")
            serves = pl.col("low").is_null() & (pl.col("low_ah") * per_ah).is_not_null()
            chosen = {name: pl.when(serves).then(pl.col(f"{name}_ah") * per_ah).otherwise(name) for name in _INTERVAL}
            cells = both.with_columns(**chosen, unfamiliar=pl.col("unfamiliar") & ~serves).select(cells.columns)
    return cells
