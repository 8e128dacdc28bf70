"""Plan and repair packs from the stock's free cells. Each step gives a build sheet, as `regroup` would write it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.columns import NOT_AVAILABLE
from cellsift.cells.observations import Quantity
from cellsift.cells.plausibility import IMPOSSIBLE
from cellsift.core.errors import ConflictError, InputError, UsageError
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.routes import Route
from cellsift.core.settings import PackLimits, Settings, require_choice
from cellsift.grading.cell_types import APPARENT_TYPE, with_apparent_types
from cellsift.grading.routes import stricter_route
from cellsift.packs.cells import PLACE, PackLayout, exceeded_limit, exclusion_reason, pack_cells, why_unusable
from cellsift.packs.planning import plan_packs
from cellsift.packs.repair import fewest_swaps, replace_cells
from cellsift.packs.summary import WARNING_SPREAD_PCT, pack_summaries, pack_warnings
from cellsift.parallel.runner import Runner
from cellsift.safety.checking import MARK
from cellsift.stock.cells import cell_table, cells_known_as, cells_numbered, unfit_in_packs, with_other_columns
from cellsift.stock.changes import Change
from cellsift.stock.history import CellStatus, EntryKind, PackStatus, SignOff, names_hazard
from cellsift.stock.packs import Pack, create_packs, pack_named, pack_numbered, put_in, with_capacities
from cellsift.stock.sources import Kind, last_summary
from cellsift.stock.status_changes import checked_too_long_ago
from cellsift.stock.store import AMONG, Database, Store

_INTERNAL = (
    "id", "name", "own_id", "lot_number", "simulated", "stale", "unfit", "hold", "checks", "cause", "status",
    "pack_status", APPARENT_TYPE,
)  # fmt: skip
_FREE = "cells.status = 'in-stock' AND cells.listed"
_IS_OFFERED = ~pl.col("route").is_in((Route.RETEST, Route.RECYCLE))
_DECISIVE = ("id", "status", "route", "hold", "grade", "capacity_ah", "capacity_low_ah", "resistance_mohm")
_PLACE = ("name", "series_position", "slot")


@dataclass(frozen=True, eq=False)
class Sheet:
    """`summary` lacks what every command's summary has."""

    packs: list[Pack]
    assignments: pl.DataFrame
    spares: pl.DataFrame
    summary: dict[str, Any]
    warnings: tuple[Message, ...]


def sheet_of(
    packs: list[Pack], chosen: pl.DataFrame, spares: pl.DataFrame, warnings: Iterable[Message] = (), **changes: object
) -> Sheet:
    """Both tables are as `for_planning` gives them. `changes` are such entries of the summary as `replaced`."""
    database, layout, settings = packs[0].database, packs[0].layout, packs[0].settings
    summaries = zip(packs, pack_summaries(with_capacities(chosen), layout, settings), strict=True)
    figures = [own | {"serial": pack.serial, "issue": pack.issue} for pack, own in summaries]
    cells = pl.concat([chosen, spares], how="diagonal_relaxed")
    checks = {
        flag.value: {"checked": cells.select(flags="checks").filter(has).height, "flagged": cells.filter(has).height}
        for flag, has in zip(SAFETY_FLAGS, map(has_flag, SAFETY_FLAGS), strict=True)
    }
    screenings = (last_summary(database, lot) for lot in chosen["lot_number"].unique().sort())
    summary = {
        "layout": str(layout),
        "counts": {"cells": cells.height, "packs": len(packs), "placed": chosen.height, "spares": spares.height},
        "safety_checks": checks,
        "unused_columns": [entry for own in screenings for entry in own.get("unused_columns", ())],
        "replaced": {},
        "packs": figures,
        "shared_ids": cells.filter(pl.col("name") != pl.col("own_id"))["own_id"].unique().sort().to_list(),
        "lot_numbers": dict(chosen.select("lot", "lot_number").unique().sort("lot_number").rows()),
        **({"simulated": True} if chosen["simulated"].any() else {}),
        **({"outdated": _do_not_build(fault)} if (fault := packs[0].obstacle) else {}),
        **changes,
    }
    placed, spares = (rows.with_columns(cell_id="own_id").drop(_INTERNAL, strict=False) for rows in (chosen, spares))
    warnings = (*warnings, *pack_warnings(chosen, figures, settings.regroup))
    return Sheet(packs, placed.drop("reason", strict=False), spares.drop("pack_serial"), summary, warnings)


def present_sheet(pack: Pack) -> Sheet:
    """The sheet of one pack as it is now, without spares. If it was last repaired, the sheet shows how."""
    chosen, replaced = for_planning(pack.cells), dict[str, str]()
    for entry in takewhile(lambda entry: entry.kind == EntryKind.REPLACED, reversed(pack.history)):
        replaced |= {entry.data["out"]: entry.data["in"]} if entry.data["in"] in chosen["name"] else {}
    return sheet_of([pack], chosen, chosen.clear(), replaced=replaced, packs_only=True)


def _do_not_build(found: Message) -> Message:
    return Message(found.code, "Do not build from this sheet: {found}", found=found)


def plan_outdated(database: Database, summary: dict[str, Any]) -> Iterator[Message]:
    """Why nobody should build from a plan that was written earlier."""
    for planned in summary.get("packs", ()):
        if "serial" not in planned:
            yield Message("old-plan", "This sheet is from before the stock", "Print the sheet on the pack's page")
            return
        pack = pack_named(database, planned["serial"])
        if (found := pack.obstacle) or pack.issue != planned["issue"]:
            yield _do_not_build(found or Message("pack-changed", "{serial} has changed", serial=pack.serial))


def old_checks(cells: pl.DataFrame, day: str, max_age_days: float) -> Iterator[Message]:
    """A warning of the cells that nobody has tested or measured for too long."""
    if (old := cells.filter(checked_too_long_ago(day, max_age_days)).sort("last_checked", "name")).height:
        cause = "{number:#cell was/cells were} last checked over {days:g} days ago (from {oldest} on): {cells:some}"
        facts = {"number": old.height, "days": max_age_days, "oldest": old["last_checked"][0], "cells": old["name"]}
        yield Message("old-checks", cause, "Measure and record their voltages before you build", **facts)


def cells_on_offer(
    database: Database, lots: Sequence[int], warnings: list[Message], *, simulated: bool | None = None
) -> pl.DataFrame:
    """The cells in stock that are fit, and those that a build sheet warns of. Of these lots, or all."""
    cells = cell_table(database, f"{_FREE} AND cells.route IN ('reuse', 'hold', 'quarantine')", lots=lots)
    if simulated is not None:
        cells = cells.filter(simulated=simulated)
    elif cells.filter(route="reuse")["simulated"].n_unique() > 1:
        cause = "The simulated lot {lots:some quoted} was left out, since a pack never mixes simulated and real cells"
        warnings.append(Message("simulated-left-out", cause, lots=cells.filter(simulated=True)["lot"].unique().sort()))
        cells = cells.filter(simulated=False)
    if (held := cells.filter(route="hold")).height:
        cause = "{cells:some}: left out, since a question is open"
        warnings.append(Message("cells-held", cause, "Get it with {@stock.questions}", cells=held["name"]))
    if (stale := cells.filter("stale", route="reuse")).height:
        cause = "The lot {lots:some quoted} was left out, since it has changed since it was screened"
        warnings.append(Message("stale-lots", cause, "Screen it again", lots=stale["lot"].unique().sort()))
    return for_planning(with_other_columns(cells).drop(PLACE))


def for_planning(cells: pl.DataFrame) -> pl.DataFrame:
    """Planning tells cells apart by `cell_id`, so that is their name here. `own_id` keeps the id."""
    unavailable = pl.col("hold").str.strip_prefix(f"{NOT_AVAILABLE}: ")
    why = cells.with_columns(pl.lit(None, pl.String).alias(IMPOSSIBLE), unavailable=unavailable).select(why_unusable())
    return cells.with_columns(why, own_id="cell_id", cell_id="name")


@contextmanager
def planning(
    store: Store,
    layout: PackLayout,
    packs: int | None,
    lots: Sequence[int],
    settings: Settings,
    by: SignOff,
    run: Runner,
) -> Iterator[Sheet]:
    """Plan and reserve. The search holds no lock, and starts again if a chosen cell was taken or flagged meanwhile.

    The sheet is given while the change is still open.
    """
    while True:
        warnings: list[Message] = []
        with store.reading() as database:
            offered = cells_on_offer(database, lots, warnings)
            unfit = cell_table(database, f"{_FREE} AND route IN ('retest', 'recycle')", columns=["route"], lots=lots)
        offered = offered.with_columns(stricter_route(settings))
        unfit = pl.concat([unfit.select("route"), offered.filter(~_IS_OFFERED).select("route")])
        typed, mixed = with_apparent_types(offered.filter(_IS_OFFERED), mix_sizes=settings.regroup.mix_sizes)
        try:
            chosen, spares = plan_packs(typed, layout, packs, settings, run)
        except InputError as error:
            others = [f"{number:,} routed to {route}" for route, number in sorted(Counter(unfit["route"]).items())]
            also = [Message("unfit", "Also in stock are {others:some}", others=others)] * bool(others)
            facts = {f"note_{i}": note for i, note in enumerate([error.message, *also, *warnings])}
            if len(facts) == 1:
                raise
            raise InputError(error.code, " ".join(f"{{{name}}}" for name in facts), **facts) from error
        warnings += [*mixed, *old_checks(chosen, by.date, settings.regroup.max_check_age_days)]
        with store.writing() as database:
            now = cells_numbered(database, chosen["id"], *_DECISIVE, "listed").filter("listed")
            if now.select(_DECISIVE).sort("id").equals(chosen.select(_DECISIVE).sort("id")):
                made = create_packs(database, chosen, layout, settings, by)
                serial = pl.col("pack").replace_strict({planned: pack.serial for planned, pack in made.items()})
                yield sheet_of(list(made.values()), chosen.with_columns(pack_serial=serial), spares, warnings)
                return


def replace_in_pack(
    database: Database, numbers: Collection[int], lots: Sequence[int], sign_off: SignOff, state: str | None = None
) -> Sheet:
    """Replace these cells of one pack, one after the other. Nothing else moves.

    Their `state` is sound, damaged or missing. If it is not given, the reason is judged as a note on them.
    """
    if state:
        require_choice("state", state, ("sound", "damaged", "missing"))
    cells, warnings = cells_known_as(database, numbers), list[Message]()
    if (loose := cells.filter(pl.col("pack").is_null())).height:
        cause = "{name} is in no pack: it is {status}"
        raise ConflictError("cell-not-in-pack", cause, "Check the id", name=loose["name"][0], status=loose["status"][0])
    if cells["pack"].n_unique() > 1:
        cause, packs = "these cells are in different packs ({packs:some})", cells["pack_serial"].unique().sort()
        raise ConflictError("several-packs", cause, "Repair one pack at a time", packs=packs)
    change = _repair(pack := pack_numbered(database, cells["pack"][0]), sign_off)
    if not sign_off.note and (fit := cells.filter(~pl.col("unfit"), pl.col("hold").is_null())).height:
        cause, remedy = "{name} is fit", "Say why you take it out as {@note}, or choose another"
        raise UsageError("no-reason", cause, remedy, name=fit["name"][0])
    offered = cells_on_offer(database, lots, warnings, simulated=bool(cells["simulated"][0]))
    offered = offered.with_columns(stricter_route(pack.settings)).filter(_IS_OFFERED)
    _, replaced = replace_cells(for_planning(pack.cells), cells["name"].to_list(), offered, _limits(pack))
    is_new = pl.col("name").is_in(list(replaced.values()))
    _swap_in(change, pack, cells, cells_numbered(database, offered.filter(is_new)["id"]), replaced, state)
    pack, taken_out = pack.anew(), cells_numbered(database, cells["id"])
    warnings += map(_where_it_went, taken_out.to_dicts())
    taken_out = for_planning(with_other_columns(taken_out)).drop(PLACE)
    taken_out = taken_out.with_columns(reason="taken out, and replaced by " + pl.col("name").replace_strict(replaced))
    why_not = exclusion_reason(pack.settings.regroup).fill_null("not needed")
    spares = offered.filter(~is_new).with_columns(reason=why_not)
    warnings += old_checks(pack.cells.filter(is_new), sign_off.date, pack.settings.regroup.max_check_age_days)
    warnings += unfit_in_packs(database, pack.cells["id"])
    spares, swaps = pl.concat([spares, taken_out], how="diagonal_relaxed"), further_swaps(pack, warnings)
    return sheet_of([pack], for_planning(pack.cells), spares, warnings, replaced=replaced, offered_swaps=swaps)


def replace_cell(pack: Pack, cell: int, state: str, sign_off: SignOff) -> Sheet:
    if cell not in pack.cells["id"]:
        raise ConflictError("cell-not-in-pack", "that cell is not in {serial}", "Choose one", serial=pack.serial)
    return replace_in_pack(pack.database, [cell], [], sign_off, state)


def _repair(pack: Pack, sign_off: SignOff) -> Change:
    """Begin the pack's next issue."""
    if pack.status == PackStatus.SHIPPED:
        cause = "{serial} is shipped, so it cannot be repaired yet"
        remedy = "When it is back with you, use {@stock.set} with {@status:returned}"
        raise ConflictError("not-returned", cause, remedy, serial=pack.serial)
    pack.database.update("packs", pack.id, issue=pack.issue + 1)
    return Change(pack.database, Kind.STATUS, sign_off, name=f"repair of {pack.serial}")


def _swap_in(
    change: Change, pack: Pack, old: pl.DataFrame, new: pl.DataFrame, replaced: dict[str, str], state: str | None
) -> None:
    is_hazard, number_of = state != "sound" and names_hazard(change.sign_off.note), dict(new["name", "id"].rows())
    if is_hazard or not state:
        change.note(old)
    if state == "damaged":
        change.observe(Quantity.HAZARD, old, code=Flag.DAMAGED.value, column=MARK)
    elif state == "missing":
        change.observe(Quantity.UNAVAILABLE, old, text="missing")
    # Only a cell that is unsafe after service has failed. Any other goes back.
    is_unsafe = (pl.col("route") == Route.QUARANTINE) | (is_hazard or state == "damaged")
    goes_back = (pl.col("status") == CellStatus.RESERVED) | ((pl.col("status") != CellStatus.FAILED) & ~is_unsafe)
    change.move(new, pack.status.of_cells)
    for status, cells in ((CellStatus.IN_STOCK, old.filter(goes_back)), (CellStatus.FAILED, old.filter(~goes_back))):
        change.move(cells, status)
        for cell, name, group, slot in cells.select("id", *_PLACE).rows():
            pack.database.run("DELETE FROM placements WHERE pack = ? AND cell = ?", pack.id, cell)
            change.log(EntryKind.REMOVED, {"status": status, "replaced_by": replaced[name]}, cell=cell, pack=pack.id)
            put_in(change, pack, number_of[replaced[name]], group, slot)
            swap = {"out": name, "in": replaced[name], "series_position": group, "slot": slot}
            change.log(EntryKind.REPLACED, swap, pack=pack.id)
    change.judge()


def _where_it_went(cell: dict[str, Any]) -> Message:
    facts = {"cell": cell["name"], "route": cell["route"], "reason": cell["hold"] or cell["reason"]}
    if cell["route"] == Route.QUARANTINE:
        cause, remedy = "{cell} is in quarantine ({reason})", "Keep it apart from the other cells"
        return Message("taken-out-unsafe", cause, remedy, **facts)
    cause = "{cell} is kept out of packs ({reason})" if cell["hold"] else "{cell} is back in stock, routed to {route}"
    if cell["route"] == Route.HOLD:
        return Message("taken-out-held", cause, "Answer its question with {@stock.questions}", **facts)
    return Message("taken-out-fit", cause, "If it is faulty, set its status to failed", **facts)


def rebalance_pack(pack: Pack, sign_off: SignOff) -> Sheet:
    """Make the swaps that `replace_in_pack` has offered."""
    change, warnings = _repair(pack, sign_off), list[Message]()
    if not pack.status.is_live or pack.cells["unfit"].any():
        cause = "{serial} is {status}" if not pack.status.is_live else "{serial} holds a cell that is no longer fit"
        remedy = "" if not pack.status.is_live else "Replace that cell first"
        raise ConflictError("cannot-rebalance", cause, remedy, serial=pack.serial, status=pack.status)
    if not (swaps := further_swaps(pack, warnings)):
        balanced = Message("balanced", "{serial} keeps its limits as it is", serial=pack.serial)
        raise ConflictError(warnings[0] if warnings else balanced)
    cell_of = dict(pack.cells["name", "id"].rows())
    moves = {cell_of[cell["name"]]: place for pair in swaps for cell, place in (pair, pair[::-1])}
    pack.database.run(f"DELETE FROM placements WHERE pack = ? AND cell {AMONG}", pack.id, moves)
    for cell, place in moves.items():
        put_in(change, pack, cell, place["series_position"], place["slot"])
    change.log(EntryKind.REBALANCED, {"swaps": swaps}, pack=pack.id)
    members = for_planning((pack := pack.anew()).cells)
    return sheet_of([pack], members, members.clear(), swaps=swaps, packs_only=True)


def _limits(pack: Pack) -> PackLimits:
    """Those that it was planned with. A group's spread that had none is held to that at which planning warns."""
    limits = pack.settings.regroup
    names = ("capacity_spread_pct", "resistance_spread_pct")
    return limits.model_copy(update={name: getattr(limits, name) or WARNING_SPREAD_PCT[name] for name in names})


def further_swaps(pack: Pack, warnings: list[Message]) -> list[list[dict[str, Any]]]:
    """The fewest swaps that bring the groups within the limits, with a warning if they are beyond them."""
    cells, limits = pack_cells(with_capacities(pack.cells)), _limits(pack)
    groups = pack.cells["series_position"].to_numpy().astype(np.intp) - 1
    if not (exceeded := exceeded_limit(cells, groups, limits)):
        return []
    if getattr(pack.settings.regroup, exceeded.facts["option"].removeprefix("regroup.")) is None:
        cause = "{what} are now {spread_pct:.3g}% apart, and more than {limit_pct:g}% is unusually wide"
        exceeded = Message(exceeded.code, cause, **exceeded.facts)
    swaps = fewest_swaps(cells, groups, limits) or []
    remedy = "No swaps within the pack were found that correct it: add cells that are more alike, and replace again"
    if swaps:
        remedy = "{swaps:#further swap} would correct it. "
        remedy += "That is your choice: to accept, use {@stock.rebalance:{serial}}"
    facts = {"serial": pack.serial, "exceeded": exceeded, "swaps": len(swaps)}
    warnings.append(Message("beyond-limits", "In {serial} {exceeded}", remedy, **facts))
    return [pack.cells.select(_PLACE)[list(pair)].to_dicts() for pair in swaps]
