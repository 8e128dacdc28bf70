"""One measured capacity for each cell, from the input and the references, checked against each other."""

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.lot.facts import IS_MEASURED
from cellsift.lot.matching import matched

# All of these are our own choices.
MAX_SOH_PCT = 150  # no cell holds this much of its nominal capacity
_MAX_CELL_AH = 700  # larger than any cell on sale
_MAX_TIMES_MEDIAN = 100  # a capacity this far above the others' is in another unit
_MIN_BEST_SOH_PCT = 0.2  # if every cell is below this, the nominal capacity is in mAh
_SAME_CAPACITY = 0.005  # two figures this close differ only by rounding
_SAME_SOH_POINTS = 1
_SAME_CUTOFF_V = 0.06
_SAME_RATE = 0.2  # as a share of the highest


def measured_capacities(
    in_input: pl.DataFrame, references: pl.DataFrame, cells: pl.DataFrame, warnings: list[Message]
) -> pl.DataFrame:
    """`cell_id`, `capacity_ah`, `soh_pct`, `cutoff_v` and `rate_c`. The references overrule the input."""
    found = _one_each(in_input.filter(IS_MEASURED), cells, warnings)
    given = _one_each(matched(references.filter(IS_MEASURED), cells["cell_id"], "reference", warnings), cells, warnings)
    both = given.join(found, "cell_id").sort("cell_id")
    off = (
        pl.col(name).sub(pl.col(f"{name}_right")).abs() > _SAME_CAPACITY * pl.col(name)
        for name in ("capacity_ah", "soh_pct")
    )
    if (clashes := both.filter(pl.any_horizontal(off))).height:
        cause = "{@reference} disagrees with the capacity in the input for {cells:some}; {@reference} was used"
        warnings.append(Message("reference-disagrees", cause, cells=clashes["cell_id"]))
    measured = pl.concat([given, found.join(given, "cell_id", "anti")]).sort("cell_id")
    for name, what, unit in (("cutoff_v", "cut-offs", " V"), ("rate_c", "rates", "C")):
        low, high = measured.select(low=pl.col(name).min(), high=pl.col(name).max()).fill_null(0).row(0)
        if high - low > (_SAME_CUTOFF_V if name == "cutoff_v" else _SAME_RATE * high):
            cause = "The capacity tests have different {what}, {low:.3g}{unit} to {high:.3g}{unit}"
            cause += ", so their capacities are not quite comparable"
            warnings.append(Message("unlike-capacity-tests", cause, what=what, low=low, high=high, unit=unit))
    return measured


def _one_each(rows: pl.DataFrame, cells: pl.DataFrame, warnings: list[Message]) -> pl.DataFrame:
    nominal_ah, capacity_ah, soh_pct = pl.col("nominal_ah"), pl.col("capacity_ah"), pl.col("soh_pct")
    rows = rows.drop("nominal_ah").join(cells.select("cell_id", "nominal_ah"), "cell_id")
    rows = rows.sort("cell_id", "file", "capacity_ah", "soh_pct")
    _refuse_wrong_units(rows)
    if (odd := rows.filter((100 * capacity_ah / nominal_ah - soh_pct).abs() > _SAME_SOH_POINTS)).height:
        cause = "SOH is not capacity over nominal capacity for {cells:some}; the capacity was used"
        warnings.append(Message("soh-disagrees", cause, place=odd["file"][0], cells=odd["cell_id"].unique().sort()))
    rows = rows.with_columns(
        capacity_ah=capacity_ah.fill_null(soh_pct * nominal_ah / 100),
        soh_pct=(100 * capacity_ah / nominal_ah).fill_null(soh_pct),
        rate_c=pl.col("rate_c").fill_null(pl.col("test_current_a") / nominal_ah),
    )
    lowest_first = rows.sort("cell_id", capacity_ah.fill_null(soh_pct), maintain_order=True)
    each = lowest_first.group_by("cell_id", maintain_order=True).agg(
        pl.col("capacity_ah", "soh_pct", "cutoff_v", "rate_c", "file").drop_nulls().first(),
        differs=pl.any_horizontal(size.max() > (1 + _SAME_CAPACITY) * size.min() for size in (capacity_ah, soh_pct)),
    )
    if (twice := each.filter("differs")).height:
        cause = "more than one capacity is given for {cells:some}; the lowest was used"
        warnings.append(Message("several-capacities", cause, place=twice["file"][0], cells=twice["cell_id"]))
    return each.drop("differs", "file")


def _refuse_wrong_units(rows: pl.DataFrame) -> None:
    """A capacity in the wrong unit would grade the whole lot wrongly, so it stops the run."""
    capacity_ah, soh_pct = pl.col("capacity_ah"), 100 * pl.col("capacity_ah") / pl.col("nominal_ah")
    huge = (capacity_ah > _MAX_CELL_AH) | (capacity_ah > _MAX_TIMES_MEDIAN * capacity_ah.median())
    in_mah = "It looks like mAh: name the column capacity_mah, or divide by 1000. If it is right, "
    remedies = {
        in_mah + "the nominal capacity is not": soh_pct > 100 * MAX_SOH_PCT,
        f"That is over {MAX_SOH_PCT}% of the nominal capacity. Check both, and whether one is in mAh or %": soh_pct
        > MAX_SOH_PCT,
        in_mah + "give {@nominal}": pl.col("nominal_ah").is_null() & huge,
        f"That is under {_MIN_BEST_SOH_PCT}% of the nominal capacity, like all the others: the nominal one looks like "
        "mAh. Write mAh behind it, or name its column nominal_mah": (soh_pct.max() < _MIN_BEST_SOH_PCT) & (soh_pct > 0),
    }
    for remedy, wrong in remedies.items():
        for row in (
            rows.filter(wrong).select("cell_id", "capacity_ah", "nominal_ah", place="file").iter_rows(named=True)
        ):
            cause = "cell {cell_id} has a capacity of {capacity_ah:g} Ah" + " (nominal {nominal_ah:g} Ah)" * bool(
                row["nominal_ah"]
            )
            raise InputError("impossible-capacity", cause, remedy, **row)
    for row in (
        rows.filter(pl.col("soh_pct") > MAX_SOH_PCT).select("cell_id", "soh_pct", place="file").iter_rows(named=True)
    ):
        remedy = "Correct it, or name the column capacity_ah if it is one"
        raise InputError("impossible-soh", "cell {cell_id} has an SOH of {soh_pct:g}%", remedy, **row)
