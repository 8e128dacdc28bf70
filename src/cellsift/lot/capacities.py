"""One measured capacity for each cell, from the input and the references, checked against each other."""

import polars as pl

from cellsift.core.messages import Message
from cellsift.lot.facts import IS_MEASURED
from cellsift.lot.matching import matched
from cellsift.lot.plausibility import IMPOSSIBLE, checked_capacities, impossible_warnings

# All of these are our own choices.
SAME_CAPACITY = 0.005  # as a share: two figures this close differ only by rounding
_SAME_ENTRY = 1e-6  # two figures this close were typed alike
_SAME_SOH_POINTS = 1
_SAME_CUTOFF_V = 0.06
_SAME_RATE = 0.2  # as a share of the highest
_NONE_MEASURED = pl.DataFrame(
    schema=dict.fromkeys(("cell_id", IMPOSSIBLE, "listed_batch"), pl.String)
    | dict.fromkeys(("capacity_ah", "soh_pct", "cutoff_v", "rate_c"), pl.Float64)
)


def measured_capacities(
    in_input: pl.DataFrame,
    references: pl.DataFrame,
    cells: pl.DataFrame,
    learnt: pl.DataFrame | None,
    warnings: list[Message],
) -> pl.DataFrame:
    """`cell_id`, `capacity_ah`, `soh_pct`, `cutoff_v`, `rate_c`, `impossible` and the `listed_batch` of that row.

    The references overrule the input. `learnt` holds the references of a stored model. With one, the references
    may be a running list of several lots.
    """
    in_input, references = in_input.filter(IS_MEASURED), references.filter(IS_MEASURED)
    if in_input.is_empty() and references.is_empty():  # as on a sorting line, where the checks below would be slow
        return _NONE_MEASURED
    if learnt is not None:
        references = _without_earlier_lots(references, cells, learnt)
    references = matched(references, cells["cell_id"], "reference", warnings, of_other_lots=learnt is not None)
    in_input, references = (_checked(rows, cells, warnings) for rows in (in_input, references))
    retested = references.filter(IS_MEASURED)
    for rows in (in_input, references):
        warnings += impossible_warnings(_not_replaced(rows, retested))
    found, given = (_one_each(rows, warnings) for rows in (in_input, references))
    both = given.join(found, "cell_id").sort("cell_id")
    off = (
        pl.col(name).sub(pl.col(f"{name}_right")).abs() > SAME_CAPACITY * pl.col(name)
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


def same_capacity(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """The rows whose id and capacity both stand in `others` too."""
    ratio = pl.coalesce(pl.col(name) / pl.col(f"{name}_right") for name in ("capacity_ah", "soh_pct"))
    both = rows.join(others.select("cell_id", "capacity_ah", "soh_pct"), "cell_id")
    return both.filter((ratio - 1).abs() < _SAME_ENTRY).select(rows.columns)


def _without_earlier_lots(rows: pl.DataFrame, cells: pl.DataFrame, learnt: pl.DataFrame) -> pl.DataFrame:
    """The rows, less those that a stored model has learnt, if their id is not in the lot or has another row too."""
    rows = rows.with_row_index("entry")
    old = pl.col("entry").is_in(same_capacity(rows, learnt)["entry"].implode())
    only_ones = old.all().over("cell_id") & pl.col("cell_id").is_in(cells["cell_id"].implode())
    return rows.filter(~old | only_ones).drop("entry")


def _checked(rows: pl.DataFrame, cells: pl.DataFrame, warnings: list[Message]) -> pl.DataFrame:
    rows = rows.drop("nominal_ah").join(cells.select("cell_id", "nominal_ah"), "cell_id")
    rows = rows.sort("cell_id", "file", "capacity_ah", "soh_pct")
    return checked_capacities(rows, warnings, other_cells=cells.height > rows["cell_id"].n_unique())


def _not_replaced(rows: pl.DataFrame, retested: pl.DataFrame) -> pl.DataFrame:
    """The impossible rows, less those of cells with a sound reference in another file.

    In the same file a second row may be another cell under the wrong id.
    """
    impossible, sound = rows.drop_nulls(IMPOSSIBLE), retested.select("cell_id", sound_in="file")
    replaced = impossible.join(sound, "cell_id").filter(pl.col("file") != pl.col("sound_in"))
    return impossible.join(replaced, ["cell_id", "file"], "anti", maintain_order="left")


def _one_each(rows: pl.DataFrame, warnings: list[Message]) -> pl.DataFrame:
    nominal_ah, capacity_ah, soh_pct = pl.col("nominal_ah"), pl.col("capacity_ah"), pl.col("soh_pct")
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
        pl.col("capacity_ah", "soh_pct", "cutoff_v", "rate_c", "file", IMPOSSIBLE).drop_nulls().first(),
        listed_batch=pl.first("batch"),
        differs=pl.any_horizontal(size.max() > (1 + SAME_CAPACITY) * size.min() for size in (capacity_ah, soh_pct)),
    )
    if (twice := each.filter("differs")).height:
        cause = "more than one capacity is given for {cells:some}; the lowest was used"
        warnings.append(Message("several-capacities", cause, place=twice["file"][0], cells=twice["cell_id"]))
    # A test that was repeated with a sound result replaces the impossible one.
    return each.drop("differs", "file").with_columns(pl.when(~IS_MEASURED).then(IMPOSSIBLE))
