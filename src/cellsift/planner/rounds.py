"""The next round of full tests, and how many more are to come. Numbers are our own choice."""

from collections.abc import Iterator, Sequence

import polars as pl

from cellsift.core.flags import UNTRUSTED_FLAGS, Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED, Route
from cellsift.core.settings import Settings
from cellsift.lot.opening import Lot
from cellsift.planner.selection import most_doubtful, worth_measuring
from cellsift.results.summary import Standing
from cellsift.soh.lot_estimates import LotEstimates

FIRST_CELLS = 10  # one more than an interval needs
SPOT_CHECKS = 5  # of a stored model on a new lot: they show a bias of about the size of its usual error
_NO_ESTIMATE_DOUBT = 0.04  # less than any open risk: such a cell needs its test anyway, and teaches the model nothing
_SETTLED_BY_OTHERS = 0.1  # a cell whose doubt is below this may yet be settled by what the model learns
_LITTLE_SAVED_PCT = 60  # of a lot's cells need a full test

_MEASURED = pl.col("capacity_source") == "measured"
_OPEN = (pl.col("route") == Route.RETEST) & ~_MEASURED
_DOUBT = (
    pl.when(has_flag(Flag.UNFAMILIAR)).then(0.5)
    .otherwise(pl.min_horizontal("risk_pct", 100 - pl.col("risk_pct")) / 100)
    .fill_null(_NO_ESTIMATE_DOUBT)
    .alias("doubt")
)  # fmt: skip


def first_cells(lot: Lot, allowed: pl.Series, seed: int, number: int) -> list[str]:
    """So many cells or more to begin with. They do not depend on what is measured, so they stay until all are."""
    return worth_measuring(lot, allowed, (), max(number, FIRST_CELLS) * len(lot.features), seed)


def next_round(
    lot: Lot, estimated: LotEstimates, cells: pl.DataFrame, impartial: Sequence[str], settings: Settings
) -> list[str]:
    """The ids of the cells to measure next. The lot, its estimates and its judged `cells` go row for row.

    The `impartial` ones would show whether the user's own references are a fair sample.
    """
    allowed, measured, is_open = cells.select(allowed=~BARRED, measured=_MEASURED, is_open=_OPEN).get_columns()
    known, unchecked = cells["cell_id"].filter(measured), estimated.estimates["unchecked"]
    if unchecked.any():
        lot_numbers = pl.Series(estimated.lot_numbers)
        of_new_lot = lot_numbers.is_in(lot_numbers.filter(unchecked).implode())
        checks = measured & of_new_lot & ~cells["cell_id"].is_in(list(estimated.contradicted))
        if due := _still_due(lot, allowed & of_new_lot, known, SPOT_CHECKS - int(checks.sum()), settings.seed):
            return due
    if not is_open.any():
        return []
    if not estimated.estimates["low"].count():
        have = estimated.cells["physical_cell"].filter(measured).n_unique()
        if due := _still_due(lot, allowed, known, max(FIRST_CELLS - have, min(settings.channels, 2)), settings.seed):
            return due
    # Without a nominal capacity, a full test settles no cell.
    doubts = cells.filter(is_open, pl.col("nominal_ah").is_not_null() | pl.col("soh_pct").is_not_null())
    doubts = doubts.filter(~pl.col("cell_id").is_in(list(impartial))).select("cell_id", _DOUBT)
    return [*impartial, *most_doubtful(lot, doubts, measured, settings.channels - len(impartial), settings.seed)]


def _still_due(lot: Lot, allowed: pl.Series, known: pl.Series, number: int, seed: int) -> list[str]:
    first = first_cells(lot, allowed, seed, min(known.len(), 3 * FIRST_CELLS) + number)
    return [cell_id for cell_id in first if cell_id not in known][: max(number, 0)]


def with_asked(cells: pl.DataFrame, suggested: Sequence[str], asked: Sequence[str]) -> list[str]:
    """The round, led by the cells that were asked for before and still lack a capacity. They may be on the tester."""
    waiting = set(cells.filter(~BARRED, ~_MEASURED, pl.col("cell_id").is_in(list(asked)))["cell_id"])
    kept = [cell_id for cell_id in dict.fromkeys(asked) if cell_id in waiting]
    return [*dict.fromkeys([*kept, *suggested])][: max(len(kept), len(suggested))]


def standing_of(cells: pl.DataFrame, suggested: Sequence[str]) -> Standing:
    """How many cells are settled, about how many full tests are to come, and how many bad cells may have passed."""
    asked = pl.col("cell_id").is_in(list(suggested))
    unusable = set(UNTRUSTED_FLAGS) - {Flag.UNFAMILIAR, Flag.LOT_SHIFTED}
    without_chance = pl.col("risk_pct").is_null() | has_flag(*unusable)
    needs_test = pl.when(without_chance).then(1).otherwise((_DOUBT / _SETTLED_BY_OTHERS).sqrt().clip(0, 1))
    settled, to_go, below, can_tell = cells.select(
        settled=(~pl.col("route").is_in((Route.RETEST, Route.HOLD))).sum(),
        to_go=asked.sum() + needs_test.filter(_OPEN & ~asked).sum(),
        below=pl.col("risk_pct").filter(route=Route.REUSE.value).sum() / 100,
        can_tell=(pl.col("risk_pct").is_not_null().any() & ~has_flag(Flag.LOT_SHIFTED).any()) | ~(_OPEN & ~asked).any(),
    ).row(0)
    return {
        "settled": settled,
        "full_tests_to_go": round(to_go) if can_tell else None,
        "expected_below_limit": round(below, 2),
    }


def saving_warnings(lot: Lot, cells: pl.DataFrame, standing: Standing, limit_pct: float) -> Iterator[Message]:
    """While there is time to change the test: that it will save little on this lot."""
    measured, safe = cells.select(_MEASURED.sum(), (~BARRED).sum()).row(0)
    to_go = standing["full_tests_to_go"] or 0
    if cells["risk_pct"].count() and to_go > measured and 100 * (measured + to_go) > _LITTLE_SAVED_PCT * safe:
        cause = "The fast test will save little on this lot: about {share_pct:.0f}% of its cells need a full test, "
        cause += "since it cannot tell on which side of {limit_pct:g}% they lie"
        better = [procedure.test.better_test(procedure.recipe) for procedure in lot.procedures.values()]
        remedy = "; ".join([*filter(None, better), "a limit further from the lot's usual SOH needs fewer"])
        facts = {"share_pct": 100 * (measured + to_go) / safe, "limit_pct": limit_pct}
        yield Message("little-saved", cause, remedy[0].upper() + remedy[1:], **facts)
