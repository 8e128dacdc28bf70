"""Plan and repair packs from the stock's free cells. Each step gives a build sheet, as `regroup` would write it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, TypeAlias, TypeVar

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
from cellsift.packs.cells import PLACE, PackLayout, exceeded_limit, exclusion_reason, pack_cells, why_unusable
from cellsift.packs.planning import plan_packs
from cellsift.packs.repair import fewest_swaps, replace_cells
from cellsift.packs.summary import WARNING_SPREAD_PCT, pack_summaries, pack_warnings
from cellsift.parallel.runner import Runner
from cellsift.safety.checking import MARK
from cellsift.stock.cells import (
    SERIAL_FORMAT,
    cell_named,
    cell_table,
    cells_numbered,
    do_not_build,
    obstacle,
    unfit_in_packs,
    with_other_columns,
)
from cellsift.stock.history import (
    LIVE,
    STATUS_IN_PACK,
    CellStatus,
    EntryKind,
    NewEntry,
    PackStatus,
    SignOff,
    names_hazard,
    pack_history,
)
from cellsift.stock.lots import lot_named
from cellsift.stock.packs import (
    PackRow,
    cells_in,
    checked_too_long_ago,
    create_packs,
    keep_last_number,
    pack_numbered,
    placed,
    with_capacities,
)
from cellsift.stock.present import enter
from cellsift.stock.sources import Kind, last_summary, new_source, noted_on, of_cells
from cellsift.stock.status_changes import moved
from cellsift.stock.store import Database, Store

_INTERNAL = (
    "id", "name", "own_id", "lot_number", "simulated", "stale", "unfit", "hold", "checks", "cause", "status",
    "pack_status", APPARENT_TYPE,
)  # fmt: skip
_FREE = "cells.status = 'in-stock' AND cells.listed"
_DECISIVE = ("id", "status", "route", "hold", "grade", "capacity_ah", "capacity_low_ah", "resistance_mohm")
_PLACE = ("name", "series_position", "slot")


@dataclass(frozen=True, eq=False)
class Sheet:
    """`summary` lacks what every command's summary has."""

    assignments: pl.DataFrame
    spares: pl.DataFrame
    summary: dict[str, Any]
    settings: Settings
    warnings: tuple[Message, ...]


T = TypeVar("T")
# Is given the sheet while the change is still open, and a function that commits it. If it raises before, all is undone.
Deliver: TypeAlias = Callable[[Sheet, Callable[[], None]], T]


def sheet_of(
    database: Database,
    packs: list[PackRow],
    chosen: pl.DataFrame,
    spares: pl.DataFrame,
    warnings: Iterable[Message] = (),
    **changes: object,
) -> Sheet:
    """Both tables are as `for_planning` gives them. `changes` are such entries of the summary as `replaced`."""
    layout, settings = packs[0].layout, packs[0].settings
    figures = [
        own | {"serial": pack.serial, "issue": pack.issue}
        for pack, own in zip(packs, pack_summaries(with_capacities(chosen), layout, settings), strict=True)
    ]
    cells = pl.concat([chosen, spares], how="diagonal_relaxed")
    checks = cells.select(flags="checks")
    summaries = (last_summary(database, lot) or {} for lot in chosen["lot_number"].unique().sort())
    summary = {
        "layout": str(layout),
        "counts": {"cells": cells.height, "packs": len(packs), "placed": chosen.height, "spares": spares.height},
        "safety_checks": {
            flag.value: {
                "checked": checks.filter(has_flag(flag)).height,
                "flagged": cells.filter(has_flag(flag)).height,
            }
            for flag in SAFETY_FLAGS
        },
        "unused_columns": [entry for summary in summaries for entry in summary.get("unused_columns", ())],
        "replaced": {},
        "packs": figures,
        "shared_ids": cells.filter(pl.col("name") != pl.col("own_id"))["own_id"].unique().sort().to_list(),
        "lot_numbers": dict(chosen.select("lot", "lot_number").unique().sort("lot_number").rows()),
        **({"simulated": True} if chosen["simulated"].any() else {}),
        **({"outdated": do_not_build(fault)} if (fault := obstacle(packs[0].serial, packs[0].status, chosen)) else {}),
        **changes,
    }
    assignments, spares = (
        rows.with_columns(cell_id="own_id").drop(_INTERNAL, strict=False) for rows in (chosen, spares)
    )
    warnings = (*warnings, *pack_warnings(chosen, figures, settings.regroup))
    return Sheet(assignments.drop("reason", strict=False), spares.drop("pack_serial"), summary, settings, warnings)


def present_sheet(database: Database, pack: PackRow) -> Sheet:
    """The sheet of one pack as it is now, without spares. If it was last repaired, the sheet shows how."""
    chosen, replaced = for_planning(cells_in(database, pack.id)), dict[str, str]()
    for entry in takewhile(lambda entry: entry.kind == EntryKind.REPLACED, reversed(pack_history(database, pack.id))):
        replaced |= {entry.data["out"]: entry.data["in"]} if entry.data["in"] in chosen["name"] else {}
    return sheet_of(database, [pack], chosen, chosen.clear(), replaced=replaced, packs_only=True)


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


def plan_from_stock(
    store: Store,
    layout: PackLayout,
    pack_count: int | None,
    lots: Sequence[str],
    settings: Settings,
    sign_off: SignOff,
    runner: Runner,
    deliver: Deliver[T],
) -> T:
    """The search holds no lock. If a chosen cell was taken or flagged meanwhile, it starts again."""

    def commit() -> None:
        keep_last_number(store, database)
        database.commit()

    while True:
        warnings: list[Message] = []
        with store.reading() as database:
            numbers = [lot_named(database, name).id for name in lots]
            offered = cells_on_offer(database, numbers, warnings)
        typed, mixed = with_apparent_types(offered, mix_sizes=settings.regroup.mix_sizes)
        try:
            chosen, spares = plan_packs(typed, layout, pack_count, settings, runner)
        except InputError as error:
            raise _explained(error, store, numbers, warnings) from error
        warnings += [*mixed, *old_checks(chosen, sign_off.date, settings.regroup.max_check_age_days)]
        with store.writing() as database:
            now = cells_numbered(database, chosen["id"], *_DECISIVE, "listed").filter("listed")
            if now.select(_DECISIVE).sort("id").equals(chosen.select(_DECISIVE).sort("id")):
                made = create_packs(store, database, chosen, layout, settings, sign_off)
                serial = pl.col("pack").replace_strict({planned: SERIAL_FORMAT % own for planned, own in made.items()})
                packs = [pack_numbered(database, number) for number in made.values()]
                sheet = sheet_of(database, packs, chosen.with_columns(pack_serial=serial), spares, warnings)
                return deliver(sheet, commit)


def _explained(error: InputError, store: Store, lots: Sequence[int], warnings: list[Message]) -> InputError:
    """The refusal, with what else the stock holds."""
    with store.reading() as database:
        unfit = cell_table(database, f"{_FREE} AND cells.route IN ('retest', 'recycle')", columns=["route"], lots=lots)
    others = [f"{number:,} routed to {route}" for route, number in sorted(Counter(unfit["route"]).items())]
    notes = [*[Message("unfit", "Also in stock are {others:some}", others=others)] * bool(others), *warnings]
    facts = {"refusal": error.message} | {f"note_{i}": note for i, note in enumerate(notes)}
    return InputError(error.code, " ".join(f"{{{name}}}" for name in facts), **facts) if notes else error


def replace_in_pack(
    database: Database, names: Sequence[str], lots: Sequence[int], sign_off: SignOff, state: str | None = None
) -> Sheet:
    """Replace these cells of one pack, one after the other. Nothing else moves.

    Their `state` is sound, damaged or missing. If it is not given, the reason is judged as a note on them.
    """
    if state:
        require_choice("state", state, ("sound", "damaged", "missing"))
    cells = cells_numbered(database, (cell_named(database, name).cell for name in names))
    if (loose := cells.filter(pl.col("pack").is_null())).height:
        cause = "{name} is in no pack: it is {status}"
        raise ConflictError("cell-not-in-pack", cause, "Check the id", name=loose["name"][0], status=loose["status"][0])
    if cells["pack"].n_unique() > 1:
        cause, packs = "these cells are in different packs ({packs:some})", cells["pack_serial"].unique().sort()
        raise ConflictError("several-packs", cause, "Repair one pack at a time", packs=packs)
    pack, warnings = pack_numbered(database, cells["pack"][0]), list[Message]()
    _refuse_if_shipped(pack)
    if not sign_off.note and (fit := cells.filter(~pl.col("unfit"), pl.col("hold").is_null())).height:
        cause, remedy = "{name} is fit", "Say why you take it out as {@note}, or choose another"
        raise UsageError("no-reason", cause, remedy, name=fit["name"][0])
    offered = cells_on_offer(database, lots, warnings, simulated=bool(cells["simulated"][0]))
    members = for_planning(cells_in(database, pack.id))
    _, replaced = replace_cells(members, cells["name"].to_list(), offered, _limits(pack))
    new_cells = offered.filter(pl.col("name").is_in(list(replaced.values())))["id"].to_list()
    found, entries = _swap_in(database, pack, cells, cells_numbered(database, new_cells), replaced, sign_off, state)
    pack, members = _enter_repair(database, pack, sign_off, found, entries)
    taken_out = for_planning(with_other_columns(cells_numbered(database, cells["id"])))
    taken_out = taken_out.with_columns(reason="taken out, and replaced by " + pl.col("name").replace_strict(replaced))
    warnings += map(_where_it_went, cells_numbered(database, cells["id"]).to_dicts())
    spares = offered.filter(~pl.col("id").is_in(new_cells))
    spares = spares.with_columns(reason=exclusion_reason(pack.settings.regroup).fill_null("not needed"))
    spares = pl.concat([spares, taken_out.drop("pack", "series_position", "slot")], how="diagonal_relaxed")
    put_in = members.filter(pl.col("id").is_in(new_cells))
    warnings += old_checks(put_in, sign_off.date, pack.settings.regroup.max_check_age_days)
    warnings += unfit_in_packs(database, members["id"])
    swaps = further_swaps(pack, members, warnings)
    return sheet_of(database, [pack], members, spares, warnings, replaced=replaced, offered_swaps=swaps)


def _where_it_went(cell: dict[str, Any]) -> Message:
    facts = {"cell": cell["name"], "route": cell["route"], "reason": cell["hold"] or cell["reason"]}
    if cell["route"] == Route.QUARANTINE:
        cause, remedy = "{cell} is in quarantine ({reason})", "Keep it apart from the other cells"
        return Message("taken-out-unsafe", cause, remedy, **facts)
    cause = "{cell} is kept out of packs ({reason})" if cell["hold"] else "{cell} is back in stock, routed to {route}"
    if cell["route"] == Route.HOLD:
        return Message("taken-out-held", cause, "Answer its question with {@stock.questions}", **facts)
    return Message("taken-out-fit", cause, "If it is faulty, set its status to failed", **facts)


def _refuse_if_shipped(pack: PackRow) -> None:
    if pack.status == PackStatus.SHIPPED:
        cause = "{serial} is shipped, so it cannot be repaired yet"
        remedy = "When it is back with you, use {@stock.set} with {@status:returned}"
        raise ConflictError("not-returned", cause, remedy, serial=pack.serial)


def _swap_in(
    database: Database,
    pack: PackRow,
    old: pl.DataFrame,
    new: pl.DataFrame,
    replaced: dict[str, str],
    sign_off: SignOff,
    state: str | None,
) -> tuple[list[pl.DataFrame], list[NewEntry]]:
    is_hazard = state != "sound" and names_hazard(sign_off.note)
    found = [noted_on(old, sign_off)] * (is_hazard or not state)
    if state == "damaged":
        found.append(of_cells(Quantity.HAZARD, old, code=Flag.DAMAGED.value, column=MARK))
    elif state == "missing":
        found.append(of_cells(Quantity.UNAVAILABLE, old, text="missing"))
    # Only a cell that is unsafe after service has failed. Any other goes back.
    is_unsafe = (pl.col("route") == Route.QUARANTINE) | (is_hazard or state == "damaged")
    goes_back = (pl.col("status") == CellStatus.RESERVED) | ((pl.col("status") != CellStatus.FAILED) & ~is_unsafe)
    found += moved(database, new, STATUS_IN_PACK[pack.status], sign_off)
    found += moved(database, old.filter(goes_back), CellStatus.IN_STOCK, sign_off)
    found += moved(database, old.filter(~goes_back), CellStatus.FAILED, sign_off)
    number_of, entries = dict(new.select("name", "id").rows()), []
    for cell, name, group, slot, is_back in old.select("id", *_PLACE, goes_back.alias("back")).rows():
        spare, status = replaced[name], CellStatus.IN_STOCK if is_back else CellStatus.FAILED
        database.run("UPDATE placements SET cell = ? WHERE pack = ? AND cell = ?", number_of[spare], pack.id, cell)
        swap = {"out": name, "in": spare, "series_position": group, "slot": slot}
        entries += [
            NewEntry(cell, EntryKind.REMOVED, {"status": status, "replaced_by": spare}, pack.id),
            placed(pack.id, number_of[spare], group, slot, pack.status),
            NewEntry(None, EntryKind.REPLACED, swap, pack.id),
        ]
    return found, entries


def rebalance_pack(database: Database, pack: PackRow, sign_off: SignOff) -> Sheet:
    """Make the swaps that `replace_in_pack` has offered."""
    _refuse_if_shipped(pack)
    members = for_planning(cells_in(database, pack.id))
    if pack.status not in LIVE or members["unfit"].any():
        cause = "{serial} is {status}" if pack.status not in LIVE else "{serial} holds a cell that is no longer fit"
        remedy = "" if pack.status not in LIVE else "Replace that cell first"
        raise ConflictError("cannot-rebalance", cause, remedy, serial=pack.serial, status=pack.status)
    warnings: list[Message] = []
    if not (swaps := further_swaps(pack, members, warnings)):
        balanced = Message("balanced", "{serial} keeps its limits as it is", serial=pack.serial)
        raise ConflictError(warnings[0] if warnings else balanced)
    cell_of = dict(members.select("name", "id").rows())
    moves = [
        (cell_of[cell["name"]], other["series_position"], other["slot"])
        for pair in swaps
        for cell, other in (pair, pair[::-1])
    ]
    database.executemany("DELETE FROM placements WHERE pack = ? AND cell = ?", ((pack.id, move[0]) for move in moves))
    database.executemany("INSERT INTO placements VALUES (?, ?, ?, ?)", ((pack.id, *move) for move in moves))
    entries = [placed(pack.id, move[0], move[1], move[2], pack.status) for move in moves]
    entries.append(NewEntry(None, EntryKind.REBALANCED, {"swaps": swaps}, pack.id))
    pack, members = _enter_repair(database, pack, sign_off, [], entries)
    return sheet_of(database, [pack], members, members.clear(), swaps=swaps, packs_only=True)


def _enter_repair(
    database: Database, pack: PackRow, sign_off: SignOff, found: list[pl.DataFrame], entries: list[NewEntry]
) -> tuple[PackRow, pl.DataFrame]:
    """Gives the pack in its next issue, and its cells for planning."""
    source = new_source(database, Kind.STATUS, sign_off, name=f"repair of {pack.serial}")
    enter(database, source, sign_off, found, entries)
    database.run("UPDATE packs SET issue = issue + 1 WHERE id = ?", pack.id)
    return pack_numbered(database, pack.id), for_planning(cells_in(database, pack.id))


def _limits(pack: PackRow) -> PackLimits:
    """Those that it was planned with. A group's spread that had none is held to that at which planning warns."""
    limits = pack.settings.regroup
    names = ("capacity_spread_pct", "resistance_spread_pct")
    return limits.model_copy(update={name: getattr(limits, name) or WARNING_SPREAD_PCT[name] for name in names})


def further_swaps(pack: PackRow, members: pl.DataFrame, warnings: list[Message]) -> list[list[dict[str, Any]]]:
    """The fewest swaps that bring the groups within the limits, with a warning if they are beyond them."""
    cells, limits = pack_cells(with_capacities(members)), _limits(pack)
    groups = members["series_position"].to_numpy().astype(np.intp) - 1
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
    return [members.select(_PLACE)[list(pair)].to_dicts() for pair in swaps]
