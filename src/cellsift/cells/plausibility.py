"""Capacities that cannot be true. The thresholds are our own choice."""

from collections.abc import Iterator

import polars as pl

from cellsift.cells.observations import MEASURED, Observations, Quantity, observed
from cellsift.core.chemistry import MAX_SOH_PCT
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.io.tables.numbers import scaled
from cellsift.io.tables.units import MAX_CELL_AH, MAX_STATED_AH, MAX_TIMES_NOMINAL, typical, unit_guessed, unit_unclear

IMPOSSIBLE = "impossible"  # a column: the value that cannot be true, in words; null for a sound cell
BARE_CURRENT = "bare current"  # the `code` of a BARE_CAPACITY from a log, whose current has no unit
_MIN_BEST_SOH_PCT = 0.2  # if the cells are below this, the nominal capacity is in mAh
_FULL_COUNTER_AH = 65.535  # 16 bits of mAh
_ABOVE_LOT = 1.05  # among cells of its own size, that value may be a true reading
_FAR_ABOVE_LOT = 5  # a slipped decimal point gives ten times, and the sizes of round cells differ by less
_MAX_ROUND_CELL_AH = 7  # up to here, a capacity far above the others' is the one good cell among dead ones
_FEWEST_OF_A_TYPE = 3  # so many different large capacities are a second type of cell
_WHOLE_COLUMN = 0.8  # if this share of a file is impossible, the fault is its unit; dead cells pass in any unit

_CAPACITY, _NOMINAL = pl.col("capacity_ah"), pl.col("nominal_ah")
_SOH = (100 * _CAPACITY / _NOMINAL).fill_null(pl.col("soh_pct"))


def in_known_units(observations: Observations, types: pl.DataFrame, warnings: list[Message]) -> Observations:
    """The observations with every capacity in Ah, by the cells' `nominal_ah` where a file left the unit open.

    Raises
    ------
    InputError
        If a whole column is in the wrong unit or in an unclear one, or if no sound cell is left.
    """
    if not observations.has(*MEASURED):
        return observations
    from_log = pl.col("code").eq_missing(BARE_CURRENT)
    rows = observations.of(*MEASURED).sort("cell_id", "file", "value", "basis")
    rows = rows.join(types.select("cell_id", "nominal_ah"), "cell_id", "left", maintain_order="left").with_columns(
        capacity_ah="value",
        soh_pct="basis",
        bare_current=pl.when(from_log).then("column"),
        bare_capacity=pl.when(~from_log).then("column"),
        code=pl.when(~from_log).then("code"),
    )
    rows = _in_ampere_hours(rows, warnings)
    own = rows.join(types, "cell_id", "semi", maintain_order="left")
    own = own.with_columns(_is_impossible(own).fill_null(False).alias(IMPOSSIBLE))
    _refuse_wrong_units(own, other_cells=types.height > own["cell_id"].n_unique())
    keys, in_ah = ["cell_id", "file", "value"], {"value": pl.col("capacity_ah"), "column": None}
    confirmed = rows.join(observations.of(Quantity.CONFIRMED), keys, "semi", nulls_equal=True)
    others = observations.without(*MEASURED, Quantity.CONFIRMED)
    return others + observed(Quantity.CAPACITY, rows, **in_ah) + observed(Quantity.CONFIRMED, confirmed, **in_ah)


def with_impossible(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows with `capacity_ah`, `soh_pct` and `nominal_ah`, and now the column `impossible`."""
    capacity = pl.format("capacity of {} Ah", _as_text(_CAPACITY))
    share = pl.when(_SOH > MAX_SOH_PCT).then(pl.format("({}% of nominal)", _as_text(_SOH.round(1))))
    soh = pl.format("SOH of {}%", _as_text(pl.col("soh_pct")))
    only_soh = _CAPACITY.is_null() | ((pl.col("soh_pct") > MAX_SOH_PCT) & (_SOH <= MAX_SOH_PCT))
    value = pl.when(only_soh).then(soh).otherwise(pl.concat_str(capacity, share, separator=" ", ignore_nulls=True))
    dropped_before = _CAPACITY.is_null() & pl.col("soh_pct").is_null()  # by an earlier screening, which flagged it
    found = pl.when(_is_impossible(rows) | dropped_before).then("impossible " + value.fill_null("capacity"))
    return rows.with_columns(found.alias(IMPOSSIBLE))


def impossible_warnings(cells: pl.DataFrame) -> Iterator[Message]:
    """A warning if any of the cells has the column `impossible` filled."""
    if (found := cells.select("cell_id", IMPOSSIBLE).drop_nulls()).height:
        cause = "Cell {cells[0]} has an {value}, which was not used" + "; likewise {others:some}" * (found.height > 1)
        facts = {"cells": found["cell_id"], "others": found["cell_id"][1:], "value": found[IMPOSSIBLE][0]}
        remedy = "Correct it or test again. If it is right, give the cell's nominal capacity"
        yield Message("impossible-capacity", cause, remedy, **facts)


def largest_capacity_ah(nominal_ah: float | None) -> float:
    """The most that may be typed for a cell. One without a nominal capacity may get it from its files later."""
    return min(nominal_ah * MAX_SOH_PCT / 100, MAX_STATED_AH) if nominal_ah else MAX_STATED_AH


def impossible_estimate() -> pl.Expr:
    """What a fast test or a model has given that no cell holds, in words; null for a sound estimate."""
    soh = pl.when(pl.col("soh_pct") > MAX_SOH_PCT).then(pl.format("SOH of {}%", _as_text(pl.col("soh_pct"))))
    capacity = pl.when(_CAPACITY > MAX_STATED_AH).then(pl.format("capacity of {} Ah", _as_text(_CAPACITY)))
    return ("impossible " + pl.coalesce(soh, capacity)).alias(IMPOSSIBLE)


def _as_text(number: pl.Expr) -> pl.Expr:
    return number.round_sig_figs(12).cast(pl.String).str.strip_suffix(".0")


def _in_ampere_hours(rows: pl.DataFrame, warnings: list[Message]) -> pl.DataFrame:
    """Settle by the nominal capacity each unit that a file left open."""
    for found in rows.drop_nulls(["bare_current", "capacity_ah"]).filter(_NOMINAL.is_null()).iter_rows(named=True):
        raise unit_unclear(found["bare_current"], "current_a", ("A", "mA")).at(found["file"])
    bare = rows.drop_nulls("bare_capacity")
    for (file, header), table in bare.group_by("file", "bare_capacity", maintain_order=True):
        if (size := typical(table["capacity_ah"])) is None:
            continue
        if (ratio := typical(table["capacity_ah"] / table["nominal_ah"])) is None and size <= MAX_CELL_AH:
            raise unit_unclear(header, "capacity_ah", ("Ah", "mAh")).at(file)
        in_mah = ratio is None or ratio > MAX_TIMES_NOMINAL
        warnings.append(unit_guessed(header, "mAh" if in_mah else "Ah").at(file))
        rescale = pl.col("file").eq(file) & pl.col("bare_capacity").eq(header) & in_mah
        in_ah = pl.when(rescale).then(scaled(rows["capacity_ah"], 1e-3)).otherwise(_CAPACITY)
        rows = rows.with_columns(capacity_ah=in_ah)
    return rows


def _is_impossible(rows: pl.DataFrame) -> pl.Expr:
    too_healthy = (pl.max_horizontal(_SOH, "soh_pct") > MAX_SOH_PCT).fill_null(False)
    too_large = too_healthy | (pl.when(_NOMINAL.is_null()).then(MAX_CELL_AH).otherwise(MAX_STATED_AH) < _CAPACITY)
    full_counter = (_CAPACITY - _FULL_COUNTER_AH).abs() < 1e-9
    usual_ah = typical(rows.filter(~too_large, ~full_counter)["capacity_ah"]) or 0
    # A cell that states its nominal capacity is judged by that, since a list may hold cells of several sizes.
    far = _NOMINAL.is_null() & (max(_FAR_ABOVE_LOT * usual_ah, _MAX_ROUND_CELL_AH) < _CAPACITY)
    alike = rows.filter(far, ~too_large, ~full_counter)["capacity_ah"].unique()
    stray = far & (_FAR_ABOVE_LOT * (typical(alike) or 0) < _CAPACITY if alike.len() >= _FEWEST_OF_A_TYPE else True)
    overflowed = full_counter & (_ABOVE_LOT * _NOMINAL.fill_null(usual_ah) < _CAPACITY)
    return too_large | stray | overflowed


def _refuse_wrong_units(rows: pl.DataFrame, other_cells: bool) -> None:
    """A column in the wrong unit would grade the whole lot wrongly, so it stops the run."""
    size, impossible = pl.coalesce("capacity_ah", "soh_pct"), pl.col(IMPOSSIBLE)
    rows = rows.filter(size.is_not_null()).select(
        "cell_id", "capacity_ah", "soh_pct", "nominal_ah", "bare_current", IMPOSSIBLE, place="file"
    )
    several = size.filter(impossible).n_unique() > 1  # an overflow repeats one value
    in_file = ((impossible.filter(size > 0).mean() >= _WHOLE_COLUMN) & several).over("place")
    wrong = impossible & (in_file | (impossible.all() & (several | (not other_cells))))
    in_mah = "It looks like mAh: name the column capacity_mah, or divide by 1000. If it is right, "
    possible = _SOH.filter(~impossible)  # one of them may be a slip of the keyboard, ten times too large
    all_tiny = (possible.median() < _MIN_BEST_SOH_PCT) & (possible.max() < 10 * _MIN_BEST_SOH_PCT)
    remedies = {
        "Its current has no unit: if it is in mA, give that of current_a in {@read.units}": wrong
        & pl.col("bare_current").is_not_null(),
        in_mah + "the nominal capacity is not": wrong & (_SOH > 100 * MAX_SOH_PCT),
        f"That is over {MAX_SOH_PCT}% of the nominal capacity. Check both, and whether one is in mAh or %": wrong
        & (100 * _CAPACITY / _NOMINAL > MAX_SOH_PCT),
        in_mah + "give {@nominal}": wrong & (_CAPACITY > MAX_CELL_AH),
        "That is what a counter shows when it is full. Test the cell again": wrong & pl.col("soh_pct").is_null(),
        f"That is under {_MIN_BEST_SOH_PCT}% of the nominal capacity, like the others: the nominal one looks like "
        "mAh. Write mAh behind it, as in {nominal_ah:g}mAh, or name its column nominal_mah": all_tiny
        & (_SOH < _MIN_BEST_SOH_PCT)
        & (_CAPACITY / _NOMINAL > 0),
    }
    for remedy, fits in remedies.items():
        for row in rows.filter(fits, _CAPACITY.is_not_null()).drop("bare_current", IMPOSSIBLE).iter_rows(named=True):
            nominal = " (nominal {nominal_ah:g} Ah)" * bool(row["nominal_ah"])
            cause = "cell {cell_id} has a capacity of {capacity_ah:g} Ah" + nominal
            raise InputError("impossible-capacity", cause, remedy, **row)
    for row in rows.filter(wrong).select("cell_id", "soh_pct", "place").iter_rows(named=True):
        remedy = "Correct it, or name the column capacity_ah if it is one"
        raise InputError("impossible-soh", "cell {cell_id} has an SOH of {soh_pct:g}%", remedy, **row)
