"""What tables say of a capacity besides its value: that it is an estimate, is in doubt, or was confirmed."""

import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.lot.capacities import SAME_CAPACITY
from cellsift.lot.facts import ESTIMATE, IS_MEASURED

_YES = (
    "yes", "y", "x", "true", "1", "1.0", "ok", "confirmed", "checked", "verified", "✓", "✔", "☑", "✅", "√", "ja", "j",
    "wahr", "oui", "vrai", "si", "sí", "是",
)  # fmt: skip
CONFIRMED = pl.col("confirmed").str.to_lowercase().str.strip_chars(" .!\ufe0f").is_in(_YES)
_SOH_ROUNDING_POINTS = 0.005  # half of the last digit of an SOH with two decimals
# The safety checks read their flags by themselves, and classes are found anew.
_KEPT_FLAGS = [flag.value for flag in Flag if flag not in (*SAFETY_FLAGS, Flag.SMALL_CLASS)]


def with_confirmations(cells: pl.DataFrame, facts: pl.DataFrame, references: pl.DataFrame) -> pl.DataFrame:
    """The cells with `confirmed` (yes or null), and whether an earlier `check-capacity` still leaves them `doubted`.

    Both hold for the value beside which they stand, and not for another measurement of that cell.
    """
    if not any(table[name].count() for table in (facts, references) for name in ("confirmed", "flags")):
        return cells.with_columns(confirmed=pl.lit(None, pl.String), doubted=False)
    doubted = has_flag(Flag.CHECK_CAPACITY)
    rows = pl.concat(table.filter(IS_MEASURED, CONFIRMED | doubted) for table in (facts, references))
    rows = rows.join(cells.select("cell_id", used_ah="capacity_ah", used_pct="soh_pct"), "cell_id")
    ratio = pl.coalesce(pl.col("capacity_ah") / pl.col("used_ah"), pl.col("soh_pct") / pl.col("used_pct"))
    rows = rows.filter((ratio - 1).abs() <= SAME_CAPACITY)
    confirmed, flagged = (
        pl.col("cell_id").is_in(rows.filter(said)["cell_id"].implode()) for said in (CONFIRMED, doubted)
    )
    return cells.with_columns(confirmed=pl.when(confirmed).then(pl.lit("yes")), doubted=flagged & ~confirmed)


def earlier_estimates(facts: pl.DataFrame, cells: pl.DataFrame, *, recalibrated: bool) -> pl.DataFrame:
    """The estimates in the input of the cells that are not measured, under the column names of cells.csv.

    Of a cell's several estimates the lowest counts, with the flags of all. `retested` says that another file has a
    test of the cell, and `recalibrated` that the user gave references or a model.
    """
    is_estimate = pl.any_horizontal(pl.col("estimate_ah", "estimate_pct").is_not_null())
    # A cell that had no SOH was sent to retest for that alone.
    judged = pl.coalesce("estimate_pct", "nominal_ah").is_not_null() | (pl.col("route") != "retest")
    rows = facts.filter(is_estimate).select("cell_id", *ESTIMATE, "flags", pl.when(judged).then("route"))
    rows = rows.join(cells.filter(~IS_MEASURED).select("cell_id", "nominal_ah"), "cell_id")
    flags = pl.col("flags").str.split("|").explode()
    rows = rows.sort("capacity_low_ah", "soh_low_pct", *ESTIMATE[:2]).group_by("cell_id").agg(
        pl.col(*ESTIMATE, "nominal_ah").first(),
        flags.filter(flags.is_in(_KEPT_FLAGS)).unique(maintain_order=True).str.join("|").replace("", None),
        pl.col("route").filter(pl.col("route").is_in(("quarantine", "recycle", "retest"))).min(),  # the strictest
    )  # fmt: skip
    rows = rows.rename({"estimate_ah": "capacity_ah", "estimate_pct": "soh_pct"})
    per_point_ah = pl.coalesce(pl.col("nominal_ah") / 100, pl.col("capacity_ah") / pl.col("soh_pct"))
    sizes = {}
    for end in ("", "_low", "_high"):
        capacity_ah, soh_pct = pl.col(f"capacity{end}_ah"), pl.col(f"soh{end}_pct")
        derived_pct = (capacity_ah / per_point_ah).round(3)  # the nominal capacity may have been corrected since
        differs = (derived_pct - soh_pct).abs() > _SOH_ROUNDING_POINTS
        sizes[f"soh{end}_pct"] = pl.when(differs).then(derived_pct).otherwise(soh_pct.fill_null(derived_pct))
        sizes[f"capacity{end}_ah"] = capacity_ah.fill_null((soh_pct * per_point_ah).round_sig_figs(6))
    return rows.select(
        "cell_id",
        "flags",
        "route",
        retested=pl.col("cell_id").is_in(facts.filter(~is_estimate)["cell_id"].implode()) if rows.height else False,
        recalibrated=pl.lit(recalibrated),
        **sizes,
    )
