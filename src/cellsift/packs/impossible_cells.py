"""Flag the cells on offer whose capacity cannot be true, and take that capacity away."""

import polars as pl

from cellsift.core.flags import Flag, has_flag, joined_flags
from cellsift.core.messages import Message
from cellsift.lot.plausibility import IMPOSSIBLE, checked_capacities, impossible_warnings

_DERIVED = ("capacity_low_ah", "capacity_high_ah", "soh_low_pct", "soh_high_pct", "grade")


def without_impossible_values(cells: pl.DataFrame, origin: pl.DataFrame, warnings: list[Message]) -> pl.DataFrame:
    """The cells, with a flag and a `reason` in place of each such value. `origin` has `file` and `bare_capacity`."""
    rows = cells.select("cell_id", "capacity_ah", "soh_pct", "nominal_ah", bare_current=pl.lit(None, pl.String))
    # An SOH that was worked out from a capacity in an unsettled unit means nothing yet.
    settled = pl.col("bare_capacity").is_null() | (pl.col("capacity_ah") / pl.col("nominal_ah")).is_null()
    rows = rows.hstack(origin["file", "bare_capacity"]).with_columns(pl.when(settled).then("soh_pct"))
    checked = checked_capacities(rows, warnings)
    warnings += impossible_warnings(checked)
    found, flag = pl.lit(checked[IMPOSSIBLE].is_not_null()), Flag.IMPOSSIBLE_CAPACITY
    return cells.with_columns(
        *checked["capacity_ah", "soh_pct"],
        joined_flags({flag: found & ~has_flag(flag)}, [pl.col("flags")]),
        pl.when(~found).then(pl.col(_DERIVED)),
        capacity_source=pl.when(found).then(pl.lit("unknown")).otherwise("capacity_source"),
        reason=pl.coalesce(pl.when(pl.col("route").ne_missing("quarantine")).then(checked[IMPOSSIBLE]), "reason"),
    )
